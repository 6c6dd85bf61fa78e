//! Each kernel against its CPU twin, under the validation layers.

use super::buffer::{Access, memory_type};
use super::testing::{with, with_device};
use super::{Device, KernelSet};
use crate::cpu::{fuse::CpuFuser, registration::CpuRegistration, stereo::CpuMatcher};
use crate::registration::{DenseTerm, RegistrationKernels};
use crate::stereo::{Matcher, UNMATCHED};
use crate::trials::{self, DenseTrial, FusionTrial, TOLERANCE};
use ash::vk;
use bytemuck::Zeroable;
use voxroam_core::geometry::Image;

fn fused_on_the_cpu(seed: u64, blocks: usize) -> FusionTrial {
    let mut trial = FusionTrial::new(seed, blocks).unwrap();
    trial.run(&mut CpuFuser::default()).unwrap();
    trial
}

#[test]
fn fusion_and_removal_are_bit_exact_in_shared_and_in_copied_memory() {
    for is_plain in [false, true] {
        with(KernelSet::Everything, is_plain, None, |compute| {
            let mut fuser = compute.fuser();
            for (seed, blocks) in [0, 1, 17, 300].into_iter().enumerate() {
                let (expected, before) = (fused_on_the_cpu(seed as u64, blocks), compute.usage());
                let mut trial = FusionTrial::new(seed as u64, blocks).unwrap();
                trial.run(fuser.as_mut()).unwrap();
                assert!(trial.blocks() == expected.blocks(), "{blocks} blocks");
                assert!(trial.blocks().iter().filter(|block| block.colour[3] != [0; 512]).count() >= blocks / 2);
                if blocks == 300 && compute.device().unwrap().contains(" imports") {
                    let moved = (compute.usage().bytes_moved - before.bytes_moved) as usize;
                    assert_eq!(moved, size_of_val(&trial.texels[..]) + size_of_val(&trial.jobs[..]));
                }
                trial.projection.sign = -1;
                trial.run(fuser.as_mut()).unwrap();
                assert!(trial.blocks().iter().all(|block| *block == Zeroable::zeroed()));
                fuser.release_pool();
            }
        });
    }
}

#[test]
fn stereo_matching_is_bit_exact_at_awkward_sizes_and_goes_on_after_a_loss() {
    for (is_plain, loss) in [(true, None), (false, Some(2))] {
        with(KernelSet::Everything, is_plain, loss, |compute| {
            let (mut matcher, mut own, mut expected) = (compute.matcher(), Image::default(), Image::default());
            for (width, height) in [(37, 41), (203, 30), (1, 1), (0, 0), (64, 3)] {
                let [left, right] = trials::stereo_pair(2, width, height);
                matcher.disparities(&left, &right, &mut own);
                CpuMatcher::default().disparities(&left, &right, &mut expected);
                assert!(own == expected, "{width}x{height}");
                assert!(width < 200 || own.pixels().iter().filter(|&&d| d != UNMATCHED).count() > 2000);
            }
        });
    }
}

fn assert_reductions_agree(kernels: &mut dyn RegistrationKernels, term: &DenseTerm) {
    let (expected, sums) = (CpuRegistration.dense_sums(term), kernels.dense_sums(term));
    assert!(trials::sums_gap(&expected, &sums) < TOLERANCE, "{expected:?}\n{sums:?}");
    assert!(trials::matrix_gap(&CpuRegistration.dense_moments(term), &kernels.dense_moments(term)) < TOLERANCE);
}

#[test]
fn dense_and_sparse_sums_agree_at_awkward_sizes() {
    with(KernelSet::Everything, true, None, |compute| {
        let mut kernels = compute.registration();
        for (seed, count) in [0, 1, 7, 128, 129, 4801, 255].into_iter().enumerate() {
            let trial = DenseTrial::new(seed as u64, count);
            for term in [trial.surface(), trial.texture()] {
                assert!(count < 100 || CpuRegistration.dense_sums(&term).inliers > count as f64 / 3.0);
                assert_reductions_agree(kernels.as_mut(), &term);
            }
            let expected = CpuRegistration.row_moments(&trial.rows);
            assert!(trials::matrix_gap(&expected, &kernels.row_moments(&trial.rows)) < 1e-5);
        }
        let mut trial = DenseTrial::new(9, 200);
        for (width, height) in [(0, 0), (1, 1), (2, 2), (101, 77)] {
            let image = Image::from_fn(width, height, |x, y| trial.depth.at(x, y));
            assert_reductions_agree(kernels.as_mut(), &DenseTerm { image: &image, ..trial.surface() });
            assert_reductions_agree(kernels.as_mut(), &DenseTerm { image: &image, ..trial.texture() });
        }
        trial.warp.target_from_source.translation.z -= 2.0;
        assert_reductions_agree(kernels.as_mut(), &trial.surface());
    });
}

#[test]
fn matching_is_exact_for_many_sets_of_awkward_sizes() {
    with_device(None, |compute| {
        let (mut kernels, all) = (compute.registration(), trials::descriptors(1, 500));
        let sets = [&all[..0], &all[..1], &all[1..3], &all[..64], &all[30..95], &all[..0], &all[..]];
        for count in [0, 1, 64, 65, 333] {
            let queries = trials::descriptors(count as u64, count);
            for sets in [&sets[..0], &sets[..1], &sets[..]] {
                assert_eq!(kernels.nearest(&queries, sets), CpuRegistration.nearest(&queries, sets));
            }
        }
    });
}

#[test]
fn after_a_loss_every_kernel_answers_from_the_cpu() {
    // The second of the fusion's two batches is lost.
    with(KernelSet::Everything, true, Some(2), |compute| {
        let (mut kernels, mut trial) = (compute.registration(), FusionTrial::new(1, 300).unwrap());
        trial.run(compute.fuser().as_mut()).unwrap();
        assert!(trial.blocks() == fused_on_the_cpu(1, 300).blocks());
        let (dense, set, before) = (DenseTrial::new(1, 100), trials::descriptors(1, 10), compute.usage());
        assert_eq!(kernels.dense_sums(&dense.surface()), CpuRegistration.dense_sums(&dense.surface()));
        assert_eq!(kernels.row_moments(&dense.rows), CpuRegistration.row_moments(&dense.rows));
        assert_eq!(kernels.nearest(&set, &[&set]), CpuRegistration.nearest(&set, &[&set]));
        assert!(compute.solver().is_none());
        assert_eq!(compute.usage().submissions, before.submissions);
    });
}

#[test]
fn auto_gives_a_device_only_the_exact_kernels_and_never_takes_software() {
    with(KernelSet::WhereFaster, true, None, |compute| {
        let (mut kernels, dense, set) = (compute.registration(), DenseTrial::new(1, 100), trials::descriptors(1, 10));
        let before = compute.usage().submissions;
        kernels.dense_moments(&dense.surface());
        FusionTrial::new(1, 5).unwrap().run(compute.fuser().as_mut()).unwrap();
        kernels.nearest(&set, &[&set]);
        assert_eq!(compute.usage().submissions, before + 1);
        assert!(compute.solver().is_none());
        match Device::open(KernelSet::WhereFaster, u64::MAX) {
            Ok(device) => assert!(!device.description().contains("software")),
            Err(refusal) => assert!(refusal.to_string().contains("is software"), "{refusal}"),
        }
    });
}

#[test]
fn buffers_count_as_memory_while_they_live() {
    with_device(None, |compute| {
        let (idle, mut kernels, set) = (compute.bytes(), compute.registration(), trials::descriptors(1, 20_000));
        kernels.nearest(&set[..1], &[&set]);
        assert!(compute.bytes() > idle + size_of_val(&set[..]));
        drop(kernels);
        assert_eq!(compute.bytes(), idle);
    });
}

#[test]
fn results_are_read_from_cached_memory_where_there_is_any() {
    use vk::MemoryPropertyFlags as F;
    let shared = F::DEVICE_LOCAL | F::HOST_VISIBLE;
    let types = [
        F::empty(),
        F::DEVICE_LOCAL | F::PROTECTED,
        F::DEVICE_LOCAL,
        shared | F::HOST_COHERENT,
        shared | F::HOST_CACHED,
    ];
    let types = types.map(|property_flags| vk::MemoryType { property_flags, heap_index: 0 });
    let choices =
        |allowed| [Access::None, Access::Writes, Access::ReadsAndWrites].map(|a| memory_type(&types, allowed, a));
    assert_eq!(choices(0b11111), [Some(2), Some(3), Some(4)]);
    assert_eq!(choices(0b01000), [Some(3); 3]);
    assert_eq!(choices(0b00011), [Some(0), None, None]);
}
