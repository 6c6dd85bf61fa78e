//! The simulated scene: textured boxes and lamps, in metres, with z up.

use nalgebra::Vector3;
use std::ops::Range;
use voxroam_core::geometry::Pose;

/// A box. It is a solid from outside and a room from inside.
#[derive(Clone, Debug)]
pub struct Block {
    /// Of its centre, at time zero.
    pub world_from_block: Pose,
    pub size: [f64; 3],
    /// The texture is fixed to the box, so two with one seed and size are twins.
    pub seed: u32,
    /// 1 for full texture, 0 for a blank surface.
    pub contrast: f32,
    /// How strongly it mirrors the lamps, from 0 to 1.
    pub shine: f32,
    /// m/s.
    pub velocity: [f64; 3],
    /// The seconds during which it exists.
    pub present: Range<f64>,
}

impl Block {
    /// A still, matt, textured box along the axes.
    pub fn new(centre: [f64; 3], size: [f64; 3], seed: u32) -> Self {
        let (world_from_block, present) = (Vector3::from(centre).into(), f64::NEG_INFINITY..f64::INFINITY);
        Self { world_from_block, size, seed, contrast: 1.0, shine: 0.0, velocity: [0.0; 3], present }
    }

    /// The same, turned about the vertical through its centre.
    pub fn turned(mut self, yaw: f64) -> Self {
        self.world_from_block.rotation = voxroam_core::geometry::pose::exp(Vector3::z() * yaw);
        self
    }

    pub(crate) fn pose_at(&self, seconds: f64) -> Pose {
        Pose::from(Vector3::from(self.velocity) * seconds) * self.world_from_block
    }
}

#[derive(Clone, Debug, Default)]
pub struct World {
    pub blocks: Vec<Block>,
    /// Points of light. They show only as highlights on shiny blocks, and cast no shadows.
    pub lamps: Vec<[f64; 3]>,
}

impl World {
    /// The size of `room`.
    pub const ROOM: [f64; 3] = [6.0, 5.0, 2.6];

    /// A room around the origin with its floor at z = 0, as `blocks[0]`, and furniture along the walls. All within
    /// 1.5 m of the middle is clear.
    pub fn room(seed: u32) -> Self {
        let (mut random, [length, width, height]) = (fastrand::Rng::with_seed(seed.into()), Self::ROOM);
        let mut blocks = vec![Block::new([0.0, 0.0, height / 2.0], Self::ROOM, random.u32(..))];
        for piece in 0..10 {
            let mut between = |low: f64, high: f64| low + (high - low) * random.f64();
            let (y, x) = ((f64::from(piece) + between(-0.2, 0.2)) * std::f64::consts::TAU / 10.0).sin_cos();
            let reach = ((length / 2.0 - 0.45) / x.abs()).min((width / 2.0 - 0.45) / y.abs());
            let tall = if piece % 2 == 0 { between(1.3, 2.1) } else { between(0.5, 1.0) };
            let (size, yaw) = ([between(0.4, 0.75), between(0.4, 0.75), tall], between(-0.6, 0.6));
            blocks.push(Block::new([x * reach, y * reach, tall / 2.0], size, random.u32(..)).turned(yaw));
        }
        Self { blocks, lamps: Vec::new() }
    }

    /// Metres from a point to the nearest surface of the blocks that never leave, where they are at time zero.
    pub fn distance_to_surface(&self, point: Vector3<f64>) -> f64 {
        let distance = |block: &Block| {
            let local = block.world_from_block.inverse_transform_point(&point.into());
            let beyond = local.coords.abs() - Vector3::from(block.size) / 2.0;
            beyond.sup(&Vector3::zeros()).norm() - beyond.max().min(0.0)
        };
        let staying = self.blocks.iter().filter(|block| block.present.end == f64::INFINITY);
        staying.map(distance).fold(f64::INFINITY, f64::min)
    }
}
