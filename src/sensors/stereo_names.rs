//! Tells which two image topics are a stereo pair, by the customs of cameras' drivers and of benchmarks.

/// Words for a left camera, each with the one for its right camera.
const SIDES: &[[&str; 2]] = &[
    ["left", "right"],
    ["Left", "Right"],
    ["infra1", "infra2"],
    ["Infrared_1", "Infrared_2"],
    ["fisheye1", "fisheye2"],
    ["cam0", "cam1"],
    ["cam_0", "cam_1"],
    ["camera0", "camera1"],
    ["image_0", "image_1"],
    ["image_00", "image_01"],
];

/// Whether two topics' names differ only in that the first says left where the second says right.
pub fn are_left_and_right(left: &str, right: &str) -> bool {
    SIDES.iter().any(|[for_left, for_right]| {
        let swapped = |(at, _)| format!("{}{for_right}{}", &left[..at], &left[at + for_left.len()..]);
        left != right
            && (left.replace(for_left, for_right) == right
                || left.match_indices(for_left).map(swapped).any(|name| name == right))
    })
}

#[test]
fn pairs_are_known_by_name_and_in_order() {
    for [left, right] in [
        ["/stereo/left/image_raw", "/stereo/right/image_raw"],
        ["/zed/left/image_left", "/zed/right/image_right"],
        ["/left_arm/left/image_rect", "/left_arm/right/image_rect"],
        ["/camera/infra1/image_rect_raw", "/camera/infra2/image_rect_raw"],
        ["/cam0/image_raw", "/cam1/image_raw"],
    ] {
        assert!(are_left_and_right(left, right) && !are_left_and_right(right, left) && !are_left_and_right(left, left));
    }
    assert!(!are_left_and_right("/left/image_raw", "/right/image_rect"));
}
