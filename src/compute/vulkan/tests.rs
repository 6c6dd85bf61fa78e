//! Each kernel against its CPU twin, under the validation layers.

use super::Found;
use super::buffer::{Access, memory_type};
use super::testing::{with, with_device, with_found};
use crate::cpu::{registration::CpuRegistration, stereo::CpuMatcher};
use crate::descent::Descent;
use crate::fusion::Block;
use crate::registration::{DenseTerm, RegistrationKernels};
use crate::stereo::{Matcher, UNMATCHED};
use crate::trials::{self, DESCENT_TOLERANCE, DenseTrial, FusionTrial, TOLERANCE};
use crate::{Compute, Task};
use ash::vk;
use bytemuck::Zeroable;
use voxroam_core::geometry::Image;

fn fused_on_the_cpu(seed: u64, blocks: usize) -> Vec<Block> {
    let mut trial = FusionTrial::new(seed, blocks, &Compute::default()).unwrap();
    trial.run().unwrap();
    trial.blocks()
}

#[test]
fn fusion_and_removal_are_bit_exact_across_chunks_and_send_the_texels_once_without_their_holes() {
    for is_plain in [false, true] {
        with(&[Task::Fusion], is_plain, None, |compute| {
            for (seed, blocks) in [0, 1, 17, 500].into_iter().enumerate() {
                let (mut trial, before) = (FusionTrial::new(seed as u64, blocks, compute).unwrap(), compute.usage());
                trial.run().unwrap();
                assert!(trial.blocks() == fused_on_the_cpu(seed as u64, blocks), "{blocks} blocks");
                assert!(trial.blocks().iter().filter(|block| block.colour[3] != [0; 512]).count() >= blocks / 2);
                // The last chunk goes, and another takes its place.
                let kept = trial.blocks();
                trial.pool.release_after(300);
                kept.iter().enumerate().skip(300).for_each(|(slot, block)| *trial.pool.block_mut(slot) = *block);
                trial.projection.sign = -1;
                trial.run().unwrap();
                assert!(trial.blocks().iter().all(|block| *block == Zeroable::zeroed()));
                let sent =
                    (compute.usage().bytes_moved - before.bytes_moved) as usize - 2 * size_of_val(&trial.jobs[..]);
                let share = sent as f64 / size_of_val(&trial.texels[..]) as f64;
                assert!(blocks == 0 || (0.8..0.9).contains(&share), "{share} of the texels");
                assert_eq!(compute.usage().submissions - before.submissions, 2 * blocks.min(1) as u64);
            }
        });
    }
}

#[test]
fn stereo_matching_is_bit_exact_at_awkward_sizes_and_goes_on_after_a_loss() {
    for (is_plain, loss) in [(true, None), (false, Some(2))] {
        with(&[Task::Stereo], is_plain, loss, |compute| {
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
fn sums_agree_at_awkward_sizes_and_a_descent_sends_only_what_is_new() {
    with(&[Task::Reductions], true, None, |compute| {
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

        let mut trial = DenseTrial::new(3, 4801);
        let mut cost_of_a_descent = |trial: &DenseTrial| {
            let (before, gap) = (compute.usage(), trial.descent_gap(kernels.as_mut()));
            assert!(gap < DESCENT_TOLERANCE && compute.usage().submissions == before.submissions + 1, "{gap}");
            (compute.usage().bytes_moved - before.bytes_moved) as usize
        };
        let [first, again] = [(); 2].map(|()| cost_of_a_descent(&trial));
        assert!(
            first > size_of_val(&trial.surfels[..]) && again < size_of_val(&trial.matches[..]) + 3000,
            "{first}, then {again}"
        );
        trial.luma.pixels_mut()[0] += 1.0;
        assert_eq!(cost_of_a_descent(&trial), again + size_of_val(trial.luma.pixels()));

        let small = DenseTrial::new(4, 130);
        let descents = [Descent { most_steps: 1, texture: None, ..small.descent() }, trial.descent(), small.descent()];
        for (descent, together) in descents.iter().zip(kernels.descend(&descents)) {
            let (together, alone) = (together.unwrap(), kernels.descend(&[*descent]).remove(0).unwrap());
            assert_eq!(
                (together.steps, together.sums, together.moments),
                (descent.most_steps, alone.sums, alone.moments)
            );
        }
    });
}

#[test]
fn matching_is_exact_for_many_sets_of_awkward_sizes() {
    with_device(&[Task::Matching], None, |compute| {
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
fn a_loss_in_any_stage_voids_the_pool_and_every_kernel_then_answers_from_the_cpu() {
    with(&Task::ALL, true, Some(2), |compute| {
        let (mut kernels, mut trial) = (compute.registration(), FusionTrial::new(1, 300, compute).unwrap());
        let (dense, set) = (DenseTrial::new(1, 100), trials::descriptors(1, 10));
        trial.run().unwrap();
        assert_eq!(kernels.nearest(&set, &[&set]), CpuRegistration.nearest(&set, &[&set]));
        assert!(trial.pool.check().is_err() && trial.run().is_err());
        // Its slots stay within reach, even those that had no memory yet.
        [0, 5000].into_iter().for_each(|slot| trial.pool.block_mut(slot).weight[0] = 1);
        trial.pool.release_after(0);
        (0..trial.blocks().len()).for_each(|slot| *trial.pool.block_mut(slot) = Zeroable::zeroed());
        trial.run().unwrap();
        assert!(trial.pool.check().is_ok() && trial.blocks() == fused_on_the_cpu(1, 300));
        assert_eq!(kernels.dense_sums(&dense.surface()), CpuRegistration.dense_sums(&dense.surface()));
        assert_eq!(kernels.row_moments(&dense.rows), CpuRegistration.row_moments(&dense.rows));
        assert!(!kernels.can_descend() && kernels.descend(&[dense.descent()]).is_empty() && compute.solver().is_none());
        assert_eq!(compute.usage().submissions, 2);
    });
}

#[test]
fn a_software_driver_is_no_gpu() {
    with_found(|_| match Found::new(false) {
        Ok(found) => assert!(!found.description().contains("software")),
        Err(refusal) => assert!(refusal.to_string().contains("is software"), "{refusal}"),
    });
}

#[test]
fn buffers_count_as_memory_while_they_live_but_the_pools_are_left_to_the_volume() {
    with_device(&[Task::Matching], None, |compute| {
        let (idle, mut kernels, set) = (compute.bytes(), compute.registration(), trials::descriptors(1, 60_000));
        kernels.nearest(&set[..1], &[&set]);
        assert!(compute.bytes() > idle + size_of_val(&set[..]) - super::registration::CACHE_BYTES);
        drop(kernels);
        assert_eq!(compute.bytes(), idle);
    });
    with_device(&[Task::Fusion], None, |compute| {
        let (idle, mut trial) = (compute.bytes(), FusionTrial::new(1, 500, compute).unwrap());
        trial.run().unwrap();
        assert!((idle..idle + (1 << 20)).contains(&compute.bytes()));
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
