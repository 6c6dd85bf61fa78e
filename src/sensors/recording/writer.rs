//! Saves a stream of measurements as a folder in the TUM/ETH3D layout.
//!
//! Rows reach the lists only after their images are on the disk, so after a power cut every whole row is good.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Camera, Frame, ImuSample, Measurement, OdometrySample, Pose, Time};

/// What a power cut may cost.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// Bytes of rows after which they are written early.
const MAX_PENDING: usize = 1 << 20;
/// Counts in a metre, by the layout's custom. They reach 13.1 m; anything farther is saved as no reading.
const DEPTH_SCALE: f32 = 5000.0;
/// High enough that corners stay where they are.
const JPEG_QUALITY: u8 = 95;

/// What the top of `depth.txt` says of frames that have [`Frame::global_shutter_depth`].
pub(super) const GLOBAL_SHUTTER: &str = "global shutter";

/// A text file that is made with its first row.
struct List {
    name: &'static str,
    header: String,
    file: Option<File>,
    pending: String,
}

impl List {
    fn new(name: &'static str, header: &str) -> Self {
        Self { name, header: header.into(), file: None, pending: String::new() }
    }

    fn add(&mut self, row: std::fmt::Arguments) {
        if self.file.is_none() && self.pending.is_empty() {
            self.pending = format!("# {}\n", self.header);
        }
        writeln!(self.pending, "{row}").ok();
    }

    fn flush(&mut self, folder: &Path) -> std::io::Result<()> {
        let rows = std::mem::take(&mut self.pending);
        if self.file.is_none() && !rows.is_empty() {
            self.file = Some(File::create(folder.join(self.name))?);
            File::open(folder)?.sync_all()?;
        }
        self.file.as_mut().map_or(Ok(()), |file| file.write_all(rows.as_bytes()).and_then(|()| file.sync_data()))
    }
}

/// A recording being written. `push` encodes and waits for the disk, so keep it off threads that must not.
pub struct Writer {
    folder: PathBuf,
    camera: Option<Camera>,
    colour: List,
    depth: List,
    right: List,
    imu: List,
    odometry: List,
    truth: List,
    /// Images that may not be on the disk yet.
    unsynced: Vec<PathBuf>,
    synced: Instant,
    samples: Vec<u8>,
    encoded: Vec<u8>,
}

impl Writer {
    /// Starts a recording in a folder that is new or empty.
    pub fn create(folder: &Path) -> Result<Self> {
        if folder.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
            bail!(AlreadyExists: "{} is not empty. Record into a new folder", folder.display());
        }
        fs::create_dir_all(folder.join("rgb")).context(|| folder.display())?;
        Ok(Self {
            folder: folder.to_owned(),
            camera: None,
            colour: List::new("rgb.txt", "t path"),
            depth: List::new("depth.txt", "t path"),
            right: List::new("right.txt", "t path"),
            imu: List::new("imu.txt", "t gx gy gz ax ay az"),
            odometry: List::new("odometry.txt", "t tx ty tz qx qy qz qw"),
            truth: List::new("groundtruth.txt", "t tx ty tz qx qy qz qw"),
            unsynced: Vec::new(),
            synced: Instant::now(),
            samples: Vec::new(),
            encoded: Vec::new(),
        })
    }

    pub fn push(&mut self, measurement: Measurement) -> Result<()> {
        match measurement {
            Measurement::Frame(frame) => self.frame(frame)?,
            Measurement::Imu(ImuSample { time, gyro: [gx, gy, gz], accel: [ax, ay, az] }) => {
                self.imu.add(format_args!("{time} {gx:?} {gy:?} {gz:?} {ax:?} {ay:?} {az:?}"))
            }
            Measurement::Odometry(OdometrySample { time, position: [x, y, z], orientation: [qx, qy, qz, qw] }) => {
                self.odometry.add(format_args!("{time} {x:?} {y:?} {z:?} {qx:?} {qy:?} {qz:?} {qw:?}"))
            }
        }
        if self.synced.elapsed() >= SYNC_INTERVAL || self.imu.pending.len() + self.odometry.pending.len() > MAX_PENDING
        {
            self.sync()?;
        }
        Ok(())
    }

    /// Adds a reference pose to `groundtruth.txt`.
    pub fn push_truth(&mut self, time: Time, world_from_camera: &Pose) {
        let (t, q) = (world_from_camera.translation, world_from_camera.rotation);
        self.truth.add(format_args!("{time} {} {} {} {} {} {} {}", t.x, t.y, t.z, q.i, q.j, q.k, q.w));
    }

    /// Puts everything on the disk. Dropping the writer does too, but cannot report a failure.
    pub fn finish(mut self) -> Result<()> {
        self.sync()
    }

    fn sync(&mut self) -> Result<()> {
        self.synced = Instant::now();
        let folders = ["rgb", "depth", "right"].map(|images| self.folder.join(images));
        for path in self.unsynced.drain(..).chain(folders.into_iter().filter(|folder| folder.exists())) {
            File::open(&path).and_then(|file| file.sync_all()).context(|| path.display())?;
        }
        // The lists of depth and of right images come last, since their rows are what make frames.
        for list in
            [&mut self.imu, &mut self.odometry, &mut self.truth, &mut self.colour, &mut self.depth, &mut self.right]
        {
            list.flush(&self.folder).context(|| self.folder.join(list.name).display().to_string())?;
        }
        Ok(())
    }

    fn frame(&mut self, frame: &Frame) -> Result<()> {
        match self.camera {
            None => {
                let Camera { fx, fy, cx, cy } = frame.camera;
                self.encoded = format!("{fx} {fy} {cx} {cy}\n").into_bytes();
                self.save("calibration.txt")?;
                if frame.is_stereo() {
                    self.encoded = format!("1 0 0 {}\n0 1 0 0\n0 0 1 0\n", frame.baseline).into_bytes();
                    self.save("extrinsics_1_2.txt")?;
                }
                let images = self.folder.join(if frame.is_stereo() { "right" } else { "depth" });
                fs::create_dir_all(&images).context(|| images.display())?;
                self.camera = Some(frame.camera);
                if frame.global_shutter_depth {
                    self.depth.header.insert_str(0, &format!("{GLOBAL_SHUTTER}\n# "));
                }
            }
            Some(camera) if camera != frame.camera => {
                bail!("{}: the camera's intrinsics changed, and a recording holds one set", self.folder.display())
            }
            Some(_) => {}
        }
        if !frame.colour.is_empty() {
            let (name, colour) = (format!("rgb/{}.jpg", frame.time), &frame.colour);
            let (width, height) = (colour.width() as u16, colour.height() as u16);
            jpeg_encoder::Encoder::new(&mut self.encoded, JPEG_QUALITY)
                .encode(colour.pixels().as_flattened(), width, height, jpeg_encoder::ColorType::Rgb)
                .context(|| &name)?;
            self.save(&name)?;
            self.colour.add(format_args!("{} {name}", frame.time));
        }
        if frame.is_stereo() {
            let (name, [width, height]) = (format!("right/{}.jpg", frame.depth_time), frame.size());
            jpeg_encoder::Encoder::new(&mut self.encoded, JPEG_QUALITY)
                .encode(frame.right.pixels(), width as u16, height as u16, jpeg_encoder::ColorType::Luma)
                .context(|| &name)?;
            self.save(&name)?;
            self.right.add(format_args!("{} {name}", frame.depth_time));
            return Ok(());
        }
        let (name, factor) = (format!("depth/{}.png", frame.depth_time), frame.depth_unit * DEPTH_SCALE);
        self.samples.resize(frame.depth.pixels().len() * 2, 0);
        for (sample, &count) in self.samples.as_chunks_mut().0.iter_mut().zip(frame.depth.pixels()) {
            *sample = crate::decode::reading((f32::from(count) * factor + 0.5) as u16).to_be_bytes();
        }
        let mut png = png::Encoder::new(&mut self.encoded, frame.depth.width() as u32, frame.depth.height() as u32);
        png.set_depth(png::BitDepth::Sixteen);
        png.set_compression(png::Compression::Fastest);
        png.write_header().and_then(|mut writer| writer.write_image_data(&self.samples)).context(|| &name)?;
        self.save(&name)?;
        self.depth.add(format_args!("{} {name}", frame.depth_time));
        Ok(())
    }

    fn save(&mut self, name: &str) -> Result<()> {
        let path = self.folder.join(name);
        let written = fs::write(&path, &self.encoded).context(|| path.display());
        self.encoded.clear();
        written.map(|()| self.unsynced.push(path))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.sync().ok();
    }
}
