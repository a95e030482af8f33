//! Implicit steps of the heat equation inside a wgpu application. Its own kernel forms each source,
//! vcycle records its cycles into the same encoder, and nothing is read back until the end.

use std::f64::consts::PI;

use vcycle::interop::wgpu::util::{BufferInitDescriptor, DeviceExt, DownloadBuffer};
use vcycle::interop::{DeviceArray, Gpu, wgpu};
use vcycle::{Field, Grid, Layout, Options, Problem, Solver};

const CELLS: usize = 128;
const STEPS: i32 = 40;
const RATE: f64 = 1000.0;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // An application would pass its own with `Gpu::new(device, queue)`, as two_phase.rs does.
    let gpu = Gpu::open()?;
    let (device, queue) = (gpu.device(), gpu.queue());
    let problem = Problem::new(Grid::new([CELLS; 2]).layout(Layout::Cell)).c(RATE);
    let mut solver = Solver::new(&problem, &Options::new().gpu(&gpu))?;

    let start: Vec<f32> =
        problem.sample(Field::expression("sin(pi*x) * sin(pi*y)")?)?.iter().map(|&value| value as f32).collect();
    let usage = wgpu::BufferUsages::STORAGE | wgpu::BufferUsages::COPY_SRC;
    let [u, f] = [(); 2].map(|()| {
        device.create_buffer_init(&BufferInitDescriptor { label: None, contents: bytemuck::cast_slice(&start), usage })
    });
    let source = format!(
        "@group(0) @binding(0) var<storage> u: array<f32>;
         @group(0) @binding(1) var<storage, read_write> f: array<f32>;
         @compute @workgroup_size(64) fn main(@builtin(global_invocation_id) id: vec3<u32>) {{ f[id.x] = {RATE:?} * u[id.x]; }}"
    );
    let module = &device.create_shader_module(wgpu::ShaderModuleDescriptor {
        label: None,
        source: wgpu::ShaderSource::Wgsl(source.into()),
    });
    let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
        label: None,
        layout: None,
        module,
        entry_point: None,
        compilation_options: Default::default(),
        cache: None,
    });
    let entries = &[(0, &u), (1, &f)]
        .map(|(binding, buffer)| wgpu::BindGroupEntry { binding, resource: buffer.as_entire_binding() });
    let group = device.create_bind_group(&wgpu::BindGroupDescriptor {
        label: None,
        layout: &pipeline.get_bind_group_layout(0),
        entries,
    });

    for _ in 0..STEPS {
        let mut encoder = device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&pipeline);
        pass.set_bind_group(0, &group, &[]);
        pass.dispatch_workgroups((start.len() / 64) as u32, 1, 1);
        drop(pass);
        solver.record_cycles(&mut encoder, DeviceArray::f32(&f), DeviceArray::f32(&u), 3)?;
        queue.submit([encoder.finish()]);
    }

    let (sender, receiver) = std::sync::mpsc::channel();
    DownloadBuffer::read_buffer(device, queue, &u.slice(..), move |bytes| {
        drop(sender.send(bytes.map(|bytes| bytes.to_vec())))
    });
    device.poll(wgpu::PollType::wait_indefinitely())?;
    let end: Vec<f32> = bytemuck::pod_collect_to_vec(&receiver.recv()??);
    let (decay, expected) =
        (f64::from(end.iter().sum::<f32>() / start.iter().sum::<f32>()), (1.0 + 2.0 * PI * PI / RATE).powi(-STEPS));
    println!("After {STEPS} steps the heat has fallen to {decay:.5} of its start; theory gives {expected:.5}");
    assert!((decay - expected).abs() < 1e-4);
    Ok(())
}
