use super::*;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;

fn with_file<T>(bytes: impl AsRef<[u8]>, action: impl FnOnce(&std::path::Path) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    action(file.path())
}

fn rows(bytes: impl AsRef<[u8]>) -> Result<Vec<(i64, [f64; 2])>> {
    with_file(bytes, |path| {
        let (mut table, mut rows) = (Table::open(path)?, Vec::new());
        while table.advance()? {
            let (time, values) = table.numbers(table.named_columns(["a", "b"]), "t a b")?;
            rows.push((time.nanos(), values));
        }
        Ok(rows)
    })
}

const CLEAN: &str = "1305031452.791720 -0.5 2\n1305031452.823674001 1.25 3e-2\n";
const ROWS: [(i64, [f64; 2]); 2] =
    [(1_305_031_452_791_720_000, [-0.5, 2.0]), (1_305_031_452_823_674_001, [1.25, 0.03])];

#[test]
fn every_encoding_and_line_ending_gives_the_same_text() {
    let text = "é😀 = 1\n\nb\n";
    for ending in ["\n", "\r\n", "\r"] {
        let marked = format!("\u{feff}{}", text.replace('\n', ending));
        let files: [Vec<u8>; 4] = [
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for file in files {
            assert_eq!(with_file(file, read).unwrap(), text);
        }
    }
    assert_eq!(rows(CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap(), ROWS);
}

#[test]
fn a_legacy_code_page_is_refused_where_a_guess_could_matter() {
    assert_eq!(with_file(b"a = 1 # \xe9\x80", read).unwrap(), "a = 1 # é€\n");
    assert!(with_file(b"\na = '\xe9'", read).unwrap_err().to_string().contains("line 2: the text is in a legacy"));
}

#[test]
fn every_way_of_saving_a_table_gives_the_same_rows() {
    let commas = CLEAN.replace('.', ",");
    let quoted =
        |text: &str| text.lines().map(|row| format!("\"{}\"\n", row.replace(' ', "\",\""))).collect::<String>();
    for text in [
        CLEAN.into(),
        CLEAN.replace(' ', "\t"),
        CLEAN.replace(' ', ","),
        CLEAN.replace(' ', " , ").replace('\n', ",,\n,,,\n\n"),
        CLEAN.replace(' ', "\u{a0}").replace("-0", "−0"),
        CLEAN.replace('\n', " # note, 1.2\n") + "\0\0\0\0",
        commas.clone(),
        commas.replace(' ', ";"),
        quoted(&commas),
        format!("sep=;\n2024 test flight\n\nTime;A;B\n{}", CLEAN.replace(' ', ";")),
        format!(",b,a,%time,field.header.stamp\n0,2,-0.5,7,{}\n1,0.03,1.25,8,{}", ROWS[0].0, ROWS[1].0),
        format!("t a b note\n{}", CLEAN.replacen('\n', " a good one\n", 1)),
        format!("# seconds; then values\n# the second time\n{CLEAN}"),
        format!("2024-03-01\n12.03.2024 Flight no. 3\n{CLEAN}"),
        "t,B [m],extra,A (m)\n1305031452791720000,2,x,-0.5\n1.305031452823674001E18,0.03,y,1.25".into(),
    ] {
        assert_eq!(rows(&text), Ok(ROWS.to_vec()), "{text}");
    }
}

#[test]
fn an_ambiguous_or_broken_row_is_named() {
    for (text, cause) in [
        (CLEAN.replace(['.', ' '], ","), "line 1: 5 columns, not the 3 of `t a b`. If commas both"),
        (CLEAN.replace("1.25", "x"), "line 2: `x` is not a number"),
        (CLEAN.replace(" 3e-2", ""), "line 2: 2 columns"),
        (format!("{CLEAN}1e40 1 2"), "line 3: `1e40` is not a time"),
        ("1 2 ".repeat(20_000), "over the limit of 64 KiB"),
        (CLEAN.replace("1305031452.791720", "n/a"), "line 1: `n/a` is not a time"),
        ("t,a,b,c\n1,,2,3".into(), "line 2: 3 columns, not the 4 of its header"),
        ("t,a,b\n1,2,500,3".into(), "line 2: 4 columns, not the 3 of its header"),
        (CLEAN.replace("1305031452.823674001", "#REF!"), "line 2: 0 columns"),
        ("words\n".repeat(30), "line 21: no row"),
        ("PK\x03\x04".into(), "Save it as CSV"),
    ] {
        let fault = rows(&text).unwrap_err().to_string();
        assert!(fault.contains(cause), "{fault}");
    }
}

#[test]
fn the_unit_of_time_comes_from_the_header_the_size_or_the_step() {
    for (text, second) in [
        ("#timestamp [ms],a,b\n10,0,0\n15,0,0", 15_000_000),
        ("1700000000000 0 0\n1700000000005 0 0", 1_700_000_000_005_000_000),
        ("1700000000000000 0 0\n1700000000005000 0 0", 1_700_000_000_005_000_000),
        ("1700000000000000 0 0\n1700000005000000 0 0", 1_700_000_005_000_000),
        ("0 0 0\n5000000 0 0", 5_000_000),
        ("0 0 0\n5000 0 0", 5_000_000),
        ("0 0 0\n1 0 0", 1_000_000_000),
        ("0.5 0 0\n900.25 0 0", 900_250_000_000),
    ] {
        assert_eq!(rows(text).unwrap()[1].0, second, "{text}");
    }
}

#[test]
fn any_time_reads_back_exactly_as_it_prints() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let nanos = random.i64(..) >> random.u32(..64);
        assert_eq!(Stamp::parse(&Time::from_nanos(nanos).to_string()).unwrap().billionths, nanos.into());
    }
    assert_eq!(Stamp::parse("0.0333333335").unwrap().billionths, 33_333_334);
    assert!(["", "-", ".", "1e", "1.2.3", "nan", "1e127"].iter().all(|text| Stamp::parse(text).is_none()));
}

#[test]
fn image_paths_keep_their_spaces_and_commas() {
    for (row, expected) in [
        ("1.5 my rgb/é 1.PNG 2 d/1.png # note", vec![(15, "my rgb/é 1.PNG"), (20, "d/1.png")]),
        ("1,5;\"a, b\\1.5.jpg\";", vec![(15, "a, b\\1.5.jpg")]),
        ("1,5.png,2,6.png", vec![(10, "5.png"), (20, "6.png")]),
        ("1,5 5.png", vec![(15, "5.png")]),
        ("my rgb/1.png;1,5", vec![(15, "my rgb/1.png")]),
        ("1.5", vec![]),
    ] {
        let entries = image_entries(row).map(|(stamp, path)| (stamp.billionths / 100_000_000, path));
        assert_eq!(entries.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_pipe_is_refused_and_not_half_read() {
    let (folder, mode) = (tempfile::tempdir().unwrap(), rustix::fs::Mode::RWXU);
    let pipe = folder.path().join("poses.txt");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, mode).unwrap();
    assert!(Table::open(&pipe).err().unwrap().to_string().contains("a pipe will not do"));
}
