# Nav2 (Jazzy) on voxroam, for a robot with two driven wheels. docs/drive-a-robot.md has the steps.
#   ros2 launch nav2_bringup navigation_launch.py params_file:=/usr/share/voxroam/nav2.yaml
# Start no map server and no AMCL: voxroam gives the map and the place in it.
# Set both robot_radius values and the speeds to your robot's. What is not named here keeps Nav2's default.
#
# voxroam stamps a transform with its frame's time, and never ahead of it. So each transform_tolerance covers a few
# frames, and the controller runs no faster than a slow camera.

bt_navigator:
  ros__parameters:
    odom_topic: /voxroam/odometry
    transform_tolerance: 0.5

planner_server:
  ros__parameters:
    expected_planner_frequency: 1.0
    planner_plugins: [GridBased]
    GridBased:
      plugin: nav2_navfn_planner::NavfnPlanner
      # Ground that has not been seen may be a stairwell.
      allow_unknown: false

controller_server:
  ros__parameters:
    odom_topic: /voxroam/odometry
    controller_frequency: 10.0
    controller_plugins: [FollowPath]
    FollowPath:
      plugin: nav2_regulated_pure_pursuit_controller::RegulatedPurePursuitController
      desired_linear_vel: 0.3
      # The camera sees only ahead, so the robot turns first, slowly enough for sharp images, and never backs up.
      use_rotate_to_heading: true
      rotate_to_heading_angular_vel: 0.8
      allow_reversing: false
      transform_tolerance: 0.5

# Both costmaps take the drivable grid, which already has the newest frames' obstacles and holes, and leaves ramps free.
global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      robot_radius: 0.25
      transform_tolerance: 0.5
      update_frequency: 1.0
      publish_frequency: 1.0
      track_unknown_space: true
      plugins: [drivable, inflation]
      drivable:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /voxroam/map
        map_subscribe_transient_local: true
        footprint_clearing_enabled: true
      inflation:
        plugin: nav2_costmap_2d::InflationLayer

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      robot_radius: 0.25
      transform_tolerance: 0.5
      update_frequency: 5.0
      publish_frequency: 1.0
      rolling_window: true
      width: 4
      height: 4
      resolution: 0.05
      track_unknown_space: true
      plugins: [drivable, inflation]
      drivable:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /voxroam/map
        map_subscribe_transient_local: true
        footprint_clearing_enabled: true
      inflation:
        plugin: nav2_costmap_2d::InflationLayer

# Between two grids, this brakes for what steps into the way. It also stops the robot when the camera falls silent.
collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    odom_frame_id: odom
    cmd_vel_in_topic: cmd_vel_smoothed
    cmd_vel_out_topic: cmd_vel
    transform_tolerance: 0.5
    source_timeout: 1.0
    polygons: [ahead]
    ahead:
      type: polygon
      action_type: approach
      footprint_topic: local_costmap/published_footprint
      time_before_collision: 1.0
      min_points: 3
    observation_sources: [voxroam]
    voxroam:
      type: pointcloud
      topic: /voxroam/obstacles
      # Above base_link, taken to be on the floor. The cloud holds the floor too, and a ramp ahead must stay below this.
      min_height: 0.15
      max_height: 1.0

behavior_server:
  ros__parameters:
    transform_tolerance: 0.5
    max_rotational_vel: 0.8

velocity_smoother:
  ros__parameters:
    odom_topic: /voxroam/odometry
    # The lowest speed forward is zero, so that no recovery backs the robot into what it cannot see.
    max_velocity: [0.3, 0.0, 0.8]
    min_velocity: [0.0, 0.0, -0.8]

# The launch file starts this server too, which fails without a kind of dock.
docking_server:
  ros__parameters:
    dock_plugins: [unused]
    unused:
      plugin: opennav_docking::SimpleChargingDock
