//! The device's levels against the host's.

use super::Part;
use crate::cpu::restrict_field;
use crate::discrete::System;
use crate::gpu::Device;
use crate::gpu::tests::take_turn;
use crate::multigrid::hierarchy::Hierarchy;
use crate::multigrid::plan::{LevelKind, Plan};
use crate::problem::{Boundary, Grid, Krylov, Layout, Options, Precision, Problem, Side};
use crate::runtime::ThreadPool;
use crate::webgpu::Gpu;

fn hierarchy(system: &System, aggregates_on_device: bool) -> Hierarchy<f32> {
    let plan = Plan {
        options: Options::new(),
        levels: LevelKind::Aggregation,
        krylov: Krylov::Cg,
        precision: Precision::Mixed,
        sweeps: [1; 2],
        is_symmetric_cycle: false,
        is_direct: false,
        coarsest_points: None,
        aggregates_on_device,
        needs_matrices: false,
        blocks: 1,
    };
    let mut hierarchy = Hierarchy::default();
    hierarchy.rebuild(system, &plan, restrict_field).unwrap();
    hierarchy
}

/// The weights and the row sums of the device's first coarse level.
fn first_level_on_device(system: &System) -> [Vec<f64>; 2] {
    let mut device = Device::new(&Gpu::open().expect("no GPU adapter: scripts/test installs the software ones"), false);
    device.upload_levels(system, &hierarchy(system, true).levels, None).unwrap();
    let (room, points) = (device.aggregation().room, device.aggregation().sizes[1]);
    let [graph, entries] = [Part::Graph, Part::Entries].map(|part| {
        let (buffer, mut words) = (device.part(part).clone(), vec![0_u32; device.part(part).size() as usize / 4]);
        device.recorder.download(vec![(&buffer, 0, &mut words[..])]).unwrap();
        words
    });
    let weight = |entry: usize| f64::from(f32::from_bits(entries[2 * entry + 1]));
    let links = (0..points).flat_map(|point| entries[2 * point] as usize..graph[room.graph()[0] + point] as usize);
    [links.map(weight).collect(), (0..points).map(weight).collect()]
}

#[test]
fn the_device_and_the_host_find_the_same_coarse_weights() {
    let _turn = take_turn();
    // The periodic axes are even, since only the host leaves the links across an odd seam out of series.
    for (cells, is_periodic) in [(&[23, 18, 37][..], false), (&[10, 14, 12], true), (&[74, 62], true), (&[501], false)]
    {
        // No two links are equal, so no choice is left to the order of the points.
        let mut rng = fastrand::Rng::with_seed(1);
        let mut field = |size: f64| ndarray::ArrayD::from_shape_simple_fn(cells, || size.powf(rng.f64()));
        let (k, c) = (field(300.0), field(1e8).mapv(|c| if c > 5e7 { c } else { 0.0 }));
        let sides = if is_periodic { Boundary::periodic() } else { Boundary::dirichlet(0.0) };
        let problem = Problem::new(Grid::new(cells).layout(Layout::Cell)).boundary(Side::All, sides).k(k).c(c);
        let system = System::new(&problem, &ThreadPool::default(), None).unwrap();
        let matrix = hierarchy(&system, false).levels[1][0].operator.matrix(&system.pool);
        for (mut on_host, mut on_device) in
            [matrix.weights.values, matrix.row_sum].into_iter().zip(first_level_on_device(&system))
        {
            [&mut on_host, &mut on_device].into_iter().for_each(|values| values.sort_by(f64::total_cmp));
            assert!(on_host.len() == on_device.len() && on_host.len() > 100, "{cells:?}");
            assert!(
                on_host.iter().zip(on_device).all(|(host, device)| (host - device).abs() <= 1e-5 * host),
                "{cells:?}"
            );
        }
    }
}
