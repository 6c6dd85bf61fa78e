//! Picks a bag's depth, colour, IMU and odometry topics by what they carry and by ROS's customs for names.

use super::super::Options;
use super::container::Kind;
use super::survey::{Content, Survey, TopicSample};
use super::viewer;
use crate::stereo_names::are_left_and_right;
use voxroam_core::error::{Result, bail};

/// Words that name a camera's streams. What comes before the first of them names the camera.
const STREAMS: &[&str] = &[
    "depth", "aligned", "color", "colour", "rgb", "ir", "infra", "left", "right", "stereo", "imu", "gyro", "accel",
    "image",
];

pub(super) struct Chosen<'a> {
    /// Of a stereo pair, the right image; `colour` is then the left one.
    pub depth: &'a TopicSample,
    pub colour: Option<&'a TopicSample>,
    pub is_stereo: bool,
    /// The topic with the turn rate, which may have the force too.
    pub gyro: Option<&'a TopicSample>,
    pub accel: Option<&'a TopicSample>,
    pub odometry: Option<&'a TopicSample>,
}

impl TopicSample {
    /// Whether its name has one of these words, with or without a number after it.
    pub(super) fn says(&self, words: &[&str]) -> bool {
        says(self.name(), words)
    }

    /// Whether its name says that this depth has been redrawn for the colour camera.
    pub(super) fn is_aligned(&self) -> bool {
        self.says(&["aligned", "registered"]) && !self.says(&["infra", "ir"]) || self.name().contains("depth_to_rgb")
    }

    /// The name without `/compressed` and the like.
    pub(super) fn base(&self) -> &str {
        let base = self.name().rsplit_once('/').filter(|(_, transport)| transport.starts_with("compressed"));
        base.map_or(self.name(), |(base, _)| base)
    }

    fn device(&self) -> Vec<&str> {
        let name = viewer::device(self.name()).unwrap_or(self.name());
        name.split('/').take_while(|part| !says(part, STREAMS)).collect()
    }

    /// Whether it is in a file of the RealSense Viewer.
    pub(super) fn is_viewers(&self) -> bool {
        viewer::device(self.name()).is_some()
    }

    fn is_raw(&self) -> bool {
        self.first.topic.kind == Kind::Image
    }
}

fn says(name: &str, words: &[&str]) -> bool {
    let mut parts = name.split(['/', '_']).map(|part| part.trim_end_matches(|c: char| c.is_ascii_digit()));
    parts.any(|part| words.iter().any(|word| part.eq_ignore_ascii_case(word)))
}

/// Topics that could serve one purpose.
struct Candidates<'a>(Vec<&'a TopicSample>);

impl<'a> Candidates<'a> {
    fn of(survey: &'a Survey, contents: &[Content]) -> Self {
        Self(survey.topics.values().filter(|topic| contents.contains(&topic.content)).collect())
    }

    /// Keeps those that pass, unless none does.
    fn prefer(mut self, test: impl Fn(&TopicSample) -> bool) -> Self {
        if self.0.iter().any(|topic| test(topic)) {
            self.0.retain(|topic| test(topic));
        }
        self
    }

    fn without(mut self, words: &[&str]) -> Self {
        self.0.retain(|topic| !topic.says(words));
        self
    }

    fn names(&self) -> String {
        let names: Vec<_> = self.0.iter().map(|topic| topic.name()).collect();
        if names.is_empty() { "none".into() } else { names.join(", ") }
    }

    fn only(self, purpose: &str, remedy: &str) -> Result<Option<&'a TopicSample>> {
        if self.0.len() > 1 {
            bail!("several topics could be the {purpose}: {}. Pick one with {remedy}", self.names());
        }
        Ok(self.0.first().copied())
    }

    fn named(&self, name: &str, flag: &str) -> Result<&'a TopicSample> {
        match self.0.iter().find(|topic| topic.name()[1..] == *name.trim().trim_start_matches('/')) {
            Some(topic) => Ok(topic),
            None => bail!("{flag} {name}: the bag has no such topic of that kind. It has: {}", self.names()),
        }
    }
}

pub(super) fn choose<'a>(survey: &'a Survey, options: &Options) -> Result<Chosen<'a>> {
    let pair = stereo_pair(survey, options)?;
    let depth = pair.map_or_else(|| depth(survey, options), |[_, right]| Ok(right))?;
    let beside_depth = |topic: &TopicSample| topic.device() == depth.device();

    let images = Candidates::of(survey, &[Content::Colour, Content::Grey]);
    let colour = match options.color_topic.as_deref() {
        _ if pair.is_some() => pair.map(|[left, _]| left),
        Some("none") => None,
        Some(name) => Some(images.named(name, "--color-topic")?),
        None => (images.without(&["disparity", "confidence", "mask", "colorized"]).prefer(beside_depth))
            .prefer(|topic| !topic.says(&["depth"]))
            .prefer(|topic| topic.content == Content::Colour)
            .prefer(|topic| topic.says(&["color", "colour", "rgb"]))
            .prefer(|topic| topic.frame == depth.frame)
            .prefer(|topic| topic.says(&["rect"]) == depth.says(&["rect"]))
            .prefer(TopicSample::is_raw)
            .prefer(|topic| topic.name().contains("/Infrared_1/"))
            .only("colour image", "--color-topic, or pass --color-topic none")?
            .filter(|topic| {
                let has_dots = topic.says(&["infrared"]) && survey.details.shows_projector(topic.name());
                if has_dots {
                    log::warn!(
                        "{} shows the projector's dots, which move with the camera. Mapping by depth alone",
                        topic.name()
                    );
                }
                !has_dots
            }),
    };

    let of = |contents: &[Content]| Candidates::of(survey, contents);
    let (gyro, accel) = match options.imu_topic.as_deref().map(|names| names.split_once(',').ok_or(names)) {
        _ if options.no_imu => (None, None),
        Some(Err(name)) => (Some(of(&[Content::Imu]).named(name, "--imu-topic")?), None),
        Some(Ok((a, b))) => {
            let all = of(&[Content::Imu, Content::Gyro, Content::Accel]);
            let (a, b) = (all.named(a, "--imu-topic")?, all.named(b, "--imu-topic")?);
            if a.content == Content::Accel || b.content == Content::Gyro {
                (Some(b), Some(a))
            } else {
                (Some(a), Some(b))
            }
        }
        None => {
            const REMEDY: &str = "--imu-topic, or pass --no-imu";
            let gyros = of(&[Content::Imu, Content::Gyro]).prefer(beside_depth).prefer(|t| t.content == Content::Imu);
            match gyros.only("IMU", REMEDY)? {
                Some(gyro) if gyro.content == Content::Gyro => {
                    let accel = of(&[Content::Accel]).prefer(|topic| topic.device() == gyro.device());
                    let accel = accel.only("accelerometer", REMEDY)?;
                    if accel.is_none() {
                        log::warn!("{} has no accelerometer to go with it. Mapping without an IMU", gyro.name());
                    }
                    (accel.and(Some(gyro)), accel)
                }
                whole => (whole, None),
            }
        }
    };
    let odometry = match odometry(survey, options) {
        Err(doubt) if options.odometry_topic.is_none() => {
            log::warn!("{doubt}. Mapping without it");
            None
        }
        chosen => chosen?,
    };
    Ok(Chosen { depth, colour, is_stereo: pair.is_some(), gyro, accel, odometry })
}

/// The left and right topics, if the flags ask for them or there is no depth.
fn stereo_pair<'a>(survey: &'a Survey, options: &Options) -> Result<Option<[&'a TopicSample; 2]>> {
    let images =
        || Candidates::of(survey, &[Content::Colour, Content::Grey, Content::Deep]).without(&["depth", "disparity"]);
    let right_of =
        |left: &TopicSample| images().0.into_iter().find(|right| are_left_and_right(left.name(), right.name()));
    let is_paired =
        |a: &TopicSample| right_of(a).is_some() || images().0.iter().any(|b| are_left_and_right(b.name(), a.name()));
    let has_depth = depths(survey).0.iter().any(|topic| topic.says(&["depth"]) || !is_paired(topic));
    let is_asked_for = options.stereo || options.right_topic.is_some();
    if !is_asked_for && (has_depth || options.depth_topic.is_some()) {
        return Ok(None);
    }
    let right = options.right_topic.as_deref().map(|name| images().named(name, "--right-topic")).transpose()?;
    let left = match &options.color_topic {
        Some(name) => Some(images().named(name, "--left-topic")?),
        None => {
            let mut lefts = images();
            lefts
                .0
                .retain(|left| right_of(left).is_some_and(|own| right.is_none_or(|right| right.name() == own.name())));
            (lefts.prefer(|topic| topic.says(&["rect"])).prefer(TopicSample::is_raw))
                .prefer(|topic| topic.content == Content::Colour)
                .only("left image", "--left-topic")?
        }
    };
    match left.and_then(|left| Some([left, right.or_else(|| right_of(left))?])) {
        Some([left, right]) if left.name() == right.name() => bail!("{} cannot be both cameras of a pair", left.name()),
        None if is_asked_for => bail!(
            "no two topics are named as a stereo pair's. Give --left-topic and --right-topic. The image topics: {}",
            images().names()
        ),
        pair => Ok(pair),
    }
}

/// The topics that may be depth.
fn depths(survey: &Survey) -> Candidates<'_> {
    let mut deep = Candidates::of(survey, &[Content::Deep]);
    deep.0.retain(|topic| topic.says(&["depth"]) || !topic.says(&["ir", "infra", "infrared", "amplitude", "thermal"]));
    deep.without(&["disparity", "confidence"])
}

/// Many estimators publish `nav_msgs/Odometry` too. Where the wheels' cannot be told from theirs, that is an error.
pub(super) fn odometry<'a>(survey: &'a Survey, options: &Options) -> Result<Option<&'a TopicSample>> {
    const NOT_WHEELS: &[&str] = &[
        "visual", "vio", "vo", "slam", "rtabmap", "camera", "zed", "lidar", "laser", "icp", "lio", "gps", "mavros",
        "truth", "gt", "voxroam",
    ];
    let all = Candidates::of(survey, &[Content::Odometry]);
    match &options.odometry_topic {
        _ if options.no_odometry => Ok(None),
        Some(name) => all.named(name, "--odometry-topic").map(Some),
        None => (all.without(NOT_WHEELS).prefer(|topic| topic.says(&["wheel", "wheels", "encoder", "encoders"])))
            .prefer(|topic| !topic.says(&["filtered", "ekf", "fused", "combined"]))
            .only("wheel odometry", "--odometry-topic"),
    }
}

fn depth<'a>(survey: &'a Survey, options: &Options) -> Result<&'a TopicSample> {
    if let Some(name) = &options.depth_topic {
        return Candidates::of(survey, &[Content::Deep]).named(name, "--depth-topic");
    }
    let mut deep = depths(survey).prefer(|topic| topic.says(&["depth"]));
    // Among one camera's topics there is a best. Between cameras there is none.
    if deep.0.windows(2).all(|pair| pair[0].device() == pair[1].device()) {
        deep = deep.prefer(TopicSample::is_aligned).prefer(|topic| topic.says(&["rect"])).prefer(TopicSample::is_raw);
    }
    match deep.only("depth image", "--depth-topic")? {
        Some(depth) => Ok(depth),
        None => bail!(
            "no topic has depth images (16UC1, mono16, 32FC1 or compressedDepth), and no two are named as a \
             stereo pair's; for those, give --left-topic and --right-topic. Its image topics: {}",
            Candidates::of(survey, &[Content::Deep, Content::Colour, Content::Grey]).names()
        ),
    }
}

/// The camera info of an image topic: the one beside it, or else the only one in its frame, or in the bag.
pub(super) fn info_of<'a>(
    survey: &'a Survey,
    image: &TopicSample,
    other: Option<&TopicSample>,
) -> Option<&'a TopicSample> {
    let beside =
        |image: &TopicSample| format!("{}/camera_info", image.base().rsplit_once('/').map_or("", |(up, _)| up));
    if image.is_viewers() {
        return survey.topics.get(&image.name().replace("/image/data", "/info/camera_info"));
    }
    let mut infos: Vec<_> = survey.topics.values().filter(|topic| topic.first.topic.kind == Kind::CameraInfo).collect();
    if let Some(info) = infos.iter().find(|info| info.name() == beside(image)) {
        return Some(info);
    }
    // The other image's info is not this one's.
    infos.retain(|info| other.is_none_or(|other| info.name() != beside(other) || other.frame == image.frame));
    let is_foreign =
        |info: &TopicSample| info.frame != image.frame && other.is_some_and(|other| other.frame == info.frame);
    infos.retain(|info| !is_foreign(info));
    let infos = Candidates(infos).prefer(|info| info.frame == image.frame);
    infos.prefer(|info| info.says(&["depth"]) == image.says(&["depth"])).only("", "").ok().flatten()
}
