use super::*;

fn error(text: &str) -> String {
    parse(text, "robot.toml", "").unwrap_err().to_string()
}

/// The default file with the chosen settings switched on.
fn uncommented(chosen: impl Fn(&str) -> bool) -> String {
    let line = |line| str::strip_prefix(line, '#').filter(|rest| rest.starts_with(char::is_alphabetic) && chosen(rest));
    DEFAULT_TEXT.lines().map(|text| format!("{}\n", line(text).unwrap_or(text))).collect()
}

#[test]
fn the_default_file_states_the_true_defaults_and_its_examples_are_valid() {
    let defaults = parse("", "", "").unwrap();
    assert_eq!(parse(DEFAULT_TEXT, "", "").unwrap(), defaults);
    assert_eq!(parse(&uncommented(|line| !line.contains("# example")), "", "").unwrap(), defaults);
    let examples = parse(&uncommented(|_| true).replace("port = \"auto\"", "port = \"usb\""), "", "").unwrap();
    assert_eq!((examples.map.memory, examples.camera.depth_unit), (1 << 30, Some(0.001)));
    assert_eq!((defaults.autopilot.link, defaults.service.keep_maps), (None, None));
}

#[test]
fn an_unknown_key_or_value_is_refused_with_its_line_and_a_suggestion() {
    for (text, start, end) in [
        ("[map]\n\nvoxle = 0.02", "robot.toml line 3: unknown key `voxle`", "Did you mean `voxel`?"),
        ("[camra]", "robot.toml line 1: unknown key `camra`", "Did you mean `camera`?"),
        ("[imu]\nprotocol = 'Witmotion'", "robot.toml line 2: unknown variant", "Did you mean `witmotion`?"),
        ("[service]\nmemory = '1G'", "robot.toml line 2", "`memory` belongs under [map]"),
        ("[imu]\nport = “usb”", "robot.toml line 2", "Use straight quotes"),
        ("[map]\nvoxel = '0.04'", "robot.toml line 2", "go without quotes"),
    ] {
        assert!(error(text).starts_with(start) && error(text).ends_with(end), "{}", error(text));
    }
}

#[test]
fn values_that_make_no_sense_are_refused_by_name() {
    let colour = "[camera]\ncolour = { size = [640, 480], intrinsics = [600, 600, 320, 240] }\n";
    for (text, named) in [
        ("board = 'orin'", "orin-nano"),
        ("[service]\nkeep_maps = 0", "line 2"),
        ("[camera]\ndepth_unit = 1000", "camera.depth_unit"),
        ("[camera]\nrate = nan", "camera.rate"),
        ("[camera]\ndepth = { size = [640, 480], intrinsics = [900, 900, 640, 360] }", "do not fit 640x480"),
        ("[camera]\ndepth = { size = [640, 480], intrinsics = [400, 400, 180, 240] }", "far from the middle"),
        ("[camera]\nsize = [24, 24]", "between 32 and 4096"),
        (colour, "go together"),
        (&format!("{colour}colour_from_depth = [[1,0,0,15],[0,1,0,0],[0,0,1,0]]"), "in metres"),
        (&format!("{colour}colour_from_depth = [[1,0,0,0],[0,1,0,0],[0,0,-1,0]]"), "not a rotation"),
        ("[ros2]\ndomain_id = 233", "ros2.domain_id"),
        ("[ros2]\ninterface = '192.168.1.4'", "such as eth0"),
        ("[ros2]\nnamespace = 'my robot'", "ros2.namespace"),
        ("[ros2]\nodom_frame = 'map'", "ros2.odom_frame"),
        ("[ros2]\nbase_frame = '/base_link'", "ros2.base_frame"),
        ("[ros2]\ndepth_topic = '/camera/depth'", "ros2.source"),
        ("[ros2]\nodometry_topic = '/odom/'", "ros2.odometry_topic"),
        ("[imu]\nbaud = 0", "imu.baud"),
        ("[imu]\nport = 'ttyUSB0'", "/dev/ttyTHS1"),
        ("[imu]\nport = 'autopilot'", "autopilot.link"),
        ("[autopilot]\nlink = 'udp:14550'", "udp:127.0.0.1:14550"),
        ("[autopilot]\ncamera_position = [120, 0, 0]", "in metres"),
        ("[autopilot]\nbody_size = [0.5, 0.5, 0]", "autopilot.body_size"),
        ("[autopilot]\nobstacle_range = 600", "autopilot.obstacle_range"),
        ("[autopilot]\nlocal_port = 0", "line 2"),
        ("[autopilot]\nframe = 'NED'", "`ned`"),
    ] {
        assert!(error(text).contains(named), "{}", error(text));
    }
}

#[test]
fn the_device_tree_picks_the_profile_and_the_users_values_win() {
    for (tree, name) in [
        ("nvidia,p3768-0000+p3767-0005-super\0nvidia,p3767-0005\0nvidia,tegra234\0", "Jetson Orin Nano"),
        ("nvidia,p3768-0000+p3767-0001\0nvidia,tegra234\0", "Jetson Orin NX"),
        ("nvidia,p3737-0000+p3701-0005\0", "Jetson AGX Orin"),
        ("nvidia,p3509-0000+p3668-0001\0", "Jetson Xavier NX"),
        ("nvidia,p3449-0000-b00+p3448-0000-b00\0", "Jetson Nano"),
        ("raspberrypi,5-model-b\0brcm,bcm2712\0", "Raspberry Pi 5"),
        ("rockchip,rk3588\0", "generic computer"),
    ] {
        assert_eq!(parse("", "", tree).unwrap().board.unwrap(), name);
    }
    let nano = parse("board = 'nano'\n[camera]\nrate = 15", "", "p3701").unwrap();
    assert_eq!((nano.map.memory, nano.camera.size, nano.camera.rate), (384 << 20, Some([424, 240]), Some(15.0)));
    assert_eq!(parse("[map]\nmemory = '300M'", "", "p3701").unwrap().map.memory, 300 << 20);
}

#[test]
fn a_file_saved_on_windows_loads_and_its_relative_paths_start_at_its_folder() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("robot.toml");
    let utf16 = "\u{feff}[service]\r\nmaps = 'cartes/été'\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    std::fs::write(&path, utf16.collect::<Vec<_>>()).unwrap();
    assert_eq!(load(&path).unwrap().service.maps, folder.path().join("cartes/été"));
}

#[test]
fn settings_pasted_from_a_web_page_load() {
    assert_eq!(parse("```toml\n[map]\nvoxel\u{a0}=\u{a0}0.05\n```", "", "").unwrap().map.voxel, 0.05);
}

#[test]
fn damaged_files_never_panic() {
    let (text, mut rng) = (uncommented(|_| true), fastrand::Rng::with_seed(3));
    for _ in 0..500 {
        let mut damaged: Vec<char> = text.chars().collect();
        let at = rng.usize(..damaged.len());
        damaged[at] = rng.choice("\n[]=\"`é-9.".chars().collect::<Vec<_>>()).unwrap();
        if let Err(error) = parse(&String::from_iter(damaged), "robot.toml", "") {
            assert!(error.to_string().starts_with("robot.toml"), "{error}");
        }
    }
}
