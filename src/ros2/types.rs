//! The message types in use, by their names and by the hashes that ROS has announced with them since Iron.

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Type {
    /// As ROS writes it.
    pub name: &'static str,
    pub(crate) hash: &'static str,
}

pub const CAMERA_INFO: &Type = &Type {
    name: "sensor_msgs/msg/CameraInfo",
    hash: "b3dfd68ff46c9d56c80fd3bd4ed22c7a4ddce8c8348f2f59c299e73118e7e275",
};
pub const CLOCK: &Type =
    &Type { name: "rosgraph_msgs/msg/Clock", hash: "692f7a66e93a3c83e71765d033b60349ba68023a8c689a79e48078bcb5c58564" };
pub const COMPRESSED_IMAGE: &Type = &Type {
    name: "sensor_msgs/msg/CompressedImage",
    hash: "15640771531571185e2efc8a100baf923961a4d15d5569652e6cb6691e8e371a",
};
pub const DIAGNOSTICS: &Type = &Type {
    name: "diagnostic_msgs/msg/DiagnosticArray",
    hash: "5a8a36efb05fb25070fa0fb3810290c0e6cd4862b54a8fb975a1ee8dc55a333e",
};
pub const GRID: &Type = &Type {
    name: "nav_msgs/msg/OccupancyGrid",
    hash: "8d348150c12913a31ee0ec170fbf25089e4745d17035792a1ba94d6f0bc0cfc7",
};
pub const IMAGE: &Type =
    &Type { name: "sensor_msgs/msg/Image", hash: "d31d41a9a4c4bc8eae9be757b0beed306564f7526c88ea6a4588fb9582527d47" };
pub const IMU: &Type =
    &Type { name: "sensor_msgs/msg/Imu", hash: "7d9a00ff131080897a5ec7e26e315954b8eae3353c3f995c55faf71574000b5b" };
pub const MARKERS: &Type = &Type {
    name: "visualization_msgs/msg/MarkerArray",
    hash: "86cb8800b6fb05b5eff1abd7a56f62a5641d3ae9a1c29e78e67e704f1d067dcf",
};
pub const ODOMETRY: &Type =
    &Type { name: "nav_msgs/msg/Odometry", hash: "3cc97dc7fb7502f8714462c526d369e35b603cfc34d946e3f2eda2766dfec6e0" };
pub const PATH: &Type =
    &Type { name: "nav_msgs/msg/Path", hash: "1957a5bb3cee5da65c4e52e52b65a93df227efce4c20f8458b36e73066ca334b" };
pub const POINT_CLOUD: &Type = &Type {
    name: "sensor_msgs/msg/PointCloud2",
    hash: "9198cabf7da3796ae6fe19c4cb3bdd3525492988c70522628af5daa124bae2b5",
};
pub const POSE_WITH_COVARIANCE: &Type = &Type {
    name: "geometry_msgs/msg/PoseWithCovarianceStamped",
    hash: "26432f9803e43727d3c8f668d1fdb3c630f548af631e2f4e31382371bfea3b6e",
};
pub const TRANSFORMS: &Type =
    &Type { name: "tf2_msgs/msg/TFMessage", hash: "e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087" };
pub(crate) const ENTITIES: &Type = &Type {
    name: "rmw_dds_common/msg/ParticipantEntitiesInfo",
    hash: "91a0593bacdcc50ea9bdcf849a938b128412cc1ea821245c663bcd26f83c295e",
};
pub(crate) const TRIGGER_REQUEST: &Type = &Type {
    name: "std_srvs/srv/Trigger_Request",
    hash: "d010825374ce8918e72bfd826c82603e60f45419e932ea976f807b74a863a199",
};
pub(crate) const TRIGGER_RESPONSE: &Type = &Type {
    name: "std_srvs/srv/Trigger_Response",
    hash: "2d946c21e2fc3f1e9ca6986a8191d85fcc70097a8bb7771a053564bc47009cdf",
};

/// The types that can be subscribed to. Publishers of any other are not remembered.
pub(crate) const READ: [&Type; 9] =
    [CAMERA_INFO, CLOCK, COMPRESSED_IMAGE, IMAGE, IMU, ODOMETRY, POSE_WITH_COVARIANCE, TRANSFORMS, TRIGGER_REQUEST];

impl Type {
    /// `nav_msgs/msg/Path` is `nav_msgs::msg::dds_::Path_` to DDS.
    pub(crate) fn dds_name(&self) -> String {
        let (package, name) = self.name.rsplit_once('/').unwrap_or_default();
        format!("{}::dds_::{name}_", package.replace('/', "::"))
    }
}
