//! Drops of water fall through air in a closed box, wholly on the device. Each step's advection, the update of the
//! solver for the new density, the pressure solve and the projection share one encoder, and nothing is read back until
//! the end. The application opens the device itself, and lends it to the solver.

use vcycle::interop::wgpu::util::{BufferInitDescriptor, DeviceExt, DownloadBuffer};
use vcycle::interop::{DeviceArray, DeviceSolver, DeviceStatus, Gpu, wgpu};
use vcycle::{Boundary, Grid, Layout, Options, Problem, Side};

const N: usize = 96;
const H: f32 = 1.0 / N as f32;
const STEP: f32 = 0.01;
const STEPS: usize = 50;
const ITERATIONS: usize = 6;
/// The centre and the radius of each drop.
const DROPS: [[f32; 3]; 3] = [[0.25, 0.7, 0.08], [0.55, 0.8, 0.1], [0.8, 0.6, 0.06]];

/// A cell's two velocities, its share of water, and padding.
type Cell = [f32; 4];
type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

fn at_rest(index: usize) -> Cell {
    let [x, y] = [index / N, index % N].map(|i| (i as f32 + 0.5) * H);
    [0.0, 0.0, DROPS.iter().any(|[a, b, radius]| (x - a).hypot(y - b) < *radius).into(), 0.0]
}

/// The height of the water's centre of mass.
fn height(cells: &[Cell]) -> f32 {
    let moment: f32 = cells.iter().enumerate().map(|(index, cell)| cell[2] * (index % N) as f32 * H).sum();
    moment / cells.iter().map(|cell| cell[2]).sum::<f32>()
}

/// The largest net flow out of a cell, over the largest flow through a face.
fn relative_divergence(cells: &[Cell]) -> f32 {
    let net = |index: usize| {
        let right = cells.get(index + N).map_or(0.0, |next| next[0]);
        let above = if index % N + 1 < N { cells[index + 1][1] } else { 0.0 };
        (right - cells[index][0] + above - cells[index][1]).abs()
    };
    let fastest = cells.iter().map(|cell| cell[0].abs().max(cell[1].abs())).fold(0.0, f32::max);
    (0..cells.len()).map(net).fold(0.0, f32::max) / fastest
}

/// Compiles the flow's own kernels, and returns a function that records one of them by its name.
fn kernels(device: &wgpu::Device, buffers: [&wgpu::Buffer; 4]) -> impl Fn(&mut wgpu::CommandEncoder, &str) {
    let source = format!("const N = {N}; const H = {H:?}; const STEP = {STEP:?};\n{}", include_str!("two_phase.wgsl"));
    let source = wgpu::ShaderSource::Wgsl(source.into());
    let module = &device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source });
    let kernels = [("advect", &[0, 1][..]), ("diverge", &[0, 2]), ("project", &[0, 1, 3])].map(|(name, bindings)| {
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: None,
            module,
            entry_point: Some(name),
            compilation_options: Default::default(),
            cache: None,
        });
        let entry =
            |&binding: &u32| wgpu::BindGroupEntry { binding, resource: buffers[binding as usize].as_entire_binding() };
        let (layout, entries) = (&pipeline.get_bind_group_layout(0), &Vec::from_iter(bindings.iter().map(entry)));
        (name, device.create_bind_group(&wgpu::BindGroupDescriptor { label: None, layout, entries }), pipeline)
    });
    move |encoder, wanted| {
        let (_, group, pipeline) = kernels.iter().find(|(name, ..)| *name == wanted).expect("a kernel has that name");
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(pipeline);
        pass.set_bind_group(0, group, &[]);
        pass.dispatch_workgroups(N as u32 / 8, N as u32 / 8, 1);
    }
}

/// WebGPU's default limits and no feature would do. The adapter's own allow larger grids and fewer dispatches.
async fn open_device() -> Outcome<(wgpu::Device, wgpu::Queue)> {
    let adapter = wgpu::Instance::default().request_adapter(&Default::default()).await?;
    let (required_features, required_limits) = (adapter.features() & wgpu::Features::SHADER_F64, adapter.limits());
    Ok(adapter
        .request_device(&wgpu::DeviceDescriptor { required_features, required_limits, ..Default::default() })
        .await?)
}

fn download<T: bytemuck::Pod>(gpu: &Gpu, slice: wgpu::BufferSlice) -> Outcome<Vec<T>> {
    let (sender, receiver) = std::sync::mpsc::channel();
    DownloadBuffer::read_buffer(gpu.device(), gpu.queue(), &slice, move |bytes| {
        drop(sender.send(bytes.map(|bytes| bytes.to_vec())))
    });
    gpu.device().poll(wgpu::PollType::wait_indefinitely())?;
    Ok(bytemuck::pod_collect_to_vec(&receiver.recv()??))
}

fn main() -> Outcome<()> {
    let (device, queue) = &pollster::block_on(open_device())?;
    let gpu = Gpu::new(device.clone(), queue.clone());
    let tank = Problem::new(Grid::new([N; 2]).layout(Layout::Cell)).boundary(Side::All, Boundary::neumann(0.0));
    let mut solver = DeviceSolver::new(&tank, &Options::new().gpu(&gpu).tolerance(1e-4))?;

    let usage = wgpu::BufferUsages::STORAGE | wgpu::BufferUsages::COPY_SRC;
    let buffer = |contents: &[u8]| device.create_buffer_init(&BufferInitDescriptor { label: None, contents, usage });
    let start: Vec<Cell> = (0..N * N).map(at_rest).collect();
    let state = buffer(bytemuck::cast_slice(&start.repeat(2)));
    let [k, f, pressure] = [(); 3].map(|()| buffer(&[0; 4 * N * N]));
    let status = buffer(bytemuck::bytes_of(&DeviceStatus::default()));
    let record = kernels(device, [&state, &k, &f, &pressure]);

    for _ in 0..STEPS {
        let mut encoder = device.create_command_encoder(&Default::default());
        record(&mut encoder, "advect");
        record(&mut encoder, "diverge");
        solver.record_update(&mut encoder, DeviceArray::f32(&k), None)?;
        solver.record_checked_cycles(
            &mut encoder,
            DeviceArray::f32(&f),
            DeviceArray::f32(&pressure),
            ITERATIONS,
            &status,
        )?;
        record(&mut encoder, "project");
        queue.submit([encoder.finish()]);
    }

    let last: DeviceStatus = download(&gpu, status.slice(..))?[0];
    println!("The last pressure solve left a residual of {:.1e}", last.residual);
    assert_eq!(last.flags, DeviceStatus::CONVERGED);
    let end: Vec<Cell> = download(&gpu, state.slice(..state.size() / 2))?;
    let (fall, free_fall) = (height(&start) - height(&end), 0.5 * (STEP * STEPS as f32).powi(2));
    let divergence = relative_divergence(&end);
    println!(
        "The drops have fallen by {fall:.4}, and in a vacuum would by {free_fall:.4}; the divergence is {divergence:.1e}"
    );
    assert!(divergence < 1e-4 && (fall / free_fall - 1.0).abs() < 0.1);
    Ok(())
}
