//! The settings files of ORB-SLAM2 and ORB-SLAM3, whose camera is `Camera` or, in the newer form, `Camera1`.

use super::document::Document;
use super::{Calibration, Mounting, distortion};
use voxroam_core::error::{Result, bail};

/// The prefix of the first camera's keys, if this is such a file.
pub(super) fn camera(document: &Document) -> Option<&'static str> {
    ["camera1.", "camera."].into_iter().find(|camera| document.has(&format!("{camera}fx")))
}

pub(super) fn mounting(document: &Document) -> Result<Option<Mounting>> {
    let key = if document.has("tbc.data") { "Tbc" } else { "IMU.T_b_c1" };
    Ok(Mounting::pose(document, &key.to_lowercase(), key)?.map(Mounting::on_one_clock))
}

pub(super) fn calibration(document: &Document, camera: &str) -> Result<Calibration> {
    let number = |key: &str| Ok(document.numbers(key)?.map(|[number]| number));
    let own = |name: &str| -> Result<Option<f64>> { number(&format!("{camera}{name}")) };
    let (Some(fx), Some(fy), Some(cx), Some(cy)) = (own("fx")?, own("fy")?, own("cx")?, own("cy")?) else {
        bail!("ORB-SLAM's settings need all of Camera.fx, Camera.fy, Camera.cx and Camera.cy");
    };
    let (model, names): (&str, &[&str]) = match document.word("camera.type").unwrap_or("pinhole") {
        "pinhole" => ("radtan", &["k1", "k2", "p1", "p2", "k3"]),
        "kannalabrandt8" => ("equidistant", &["k1", "k2", "k3", "k4"]),
        "rectified" => ("", &[]),
        other => bail!("the Camera.type `{other}` is not PinHole, KannalaBrandt8 or Rectified"),
    };
    let coefficients = names.iter().map(|name| Ok(own(name)?.unwrap_or(0.0))).collect::<Result<Vec<_>>>()?;
    let size = number("camera.width")?.zip(number("camera.height")?);
    // A factor of one stands for depth in floating-point metres, which no PNG holds.
    let depth_scale = number("rgbd.depthmapfactor")?.or(number("depthmapfactor")?).filter(|&factor| factor > 1.0);
    if let Some(factor) = depth_scale.filter(|factor| !super::DEPTH_SCALES.contains(factor)) {
        bail!("DepthMapFactor {factor} is not a number of counts in a metre. Millimetres are 1000");
    }
    Ok(Calibration {
        distortion: distortion(model, &coefficients)?,
        size: size.map(|(width, height)| (width as usize, height as usize)),
        mounting: mounting(document)?,
        depth_scale,
        frame_rate: number("camera.fps")?.filter(|rate| super::FRAME_RATES.contains(rate)),
        ..Calibration::pinhole([fx, fy, cx, cy], "")
    })
}
