//! The description of one dispatch: its shader fragments, constants, arrays and parameters.
//!
//! The WGSL declarations and the bytes of the parameters are both generated from this description, so they cannot
//! disagree.

use std::fmt::Write;
use std::sync::Arc;

use super::shader::Shader;

/// Everything that determines the source of a kernel, and so the key of its pipeline in the cache.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Variant {
    pub shaders: Vec<Shader>,
    is_double: bool,
    /// The number of threads in a workgroup.
    group: usize,
    flags: Vec<(&'static str, bool)>,
    counts: Vec<(&'static str, usize)>,
    /// The name and element type of each storage array, and whether the kernel writes to it.
    pub arrays: Vec<(&'static str, &'static str, bool)>,
    /// The name and WGSL type of each parameter.
    fields: Vec<(&'static str, &'static str)>,
    /// WGSL that is generated at run time, such as the user's g.
    generated: Option<Arc<str>>,
}

impl Variant {
    pub fn needs_f64(&self) -> bool {
        self.is_double || self.shaders.contains(&Shader::F64Native)
    }

    /// Returns the kernel's WGSL: the generated declarations, followed by the fragments.
    pub fn source(&self) -> String {
        let mut text = String::from(if self.needs_f64() { "enable wgpu_f64;\n" } else { "" });
        let mut line = |arguments: std::fmt::Arguments| writeln!(text, "{arguments}").expect("a string takes any text");
        line(format_args!("alias real = {};\nalias quad = vec4<real>;", if self.is_double { "f64" } else { "f32" }));
        self.flags.iter().for_each(|(name, value)| line(format_args!("const {name} = {value};")));
        for (name, value) in self.counts.iter().chain(&[("GROUP", self.group)]) {
            line(format_args!("const {name} = {value}u;"));
        }
        let fields: Vec<_> = self.fields.iter().map(|(name, kind)| format!("{name}: {kind}")).collect();
        line(format_args!("struct Parameters {{ {} }}", fields.join(", ")));
        line(format_args!("@group(0) @binding(0) var<uniform> p: Parameters;"));
        for (&(name, element, is_written), binding) in self.arrays.iter().zip(1..) {
            let access = if is_written { "read_write" } else { "read" };
            line(format_args!("@group(0) @binding({binding}) var<storage, {access}> {name}: array<{element}>;"));
        }
        text.extend(self.shaders.iter().map(|shader| shader.source()).chain(self.generated.as_deref()));
        unrolled(&text, &self.counts)
    }
}

/// Unrolls each function's outermost loops that run from zero to one of `counts`. WGSL has no attribute for that, and a
/// driver that keeps the loops moves their arrays out of registers. Loops are recognised by their indentation.
fn unrolled(source: &str, counts: &[(&str, usize)]) -> String {
    const OPENING: &str = "\n    for (var ";
    let mut parts = source.split(OPENING);
    let mut text = parts.next().unwrap_or_default().to_string();
    for part in parts {
        let (head, tail) = part.split_once('\n').expect("a loop has a body");
        let variable = head.split(' ').next().unwrap_or_default();
        let advance = |name: &str| head.strip_prefix(&format!("{variable} = 0u; {variable} < {name};"));
        let Some((advance, count)) = counts.iter().find_map(|&(name, count)| Some((advance(name)?, count))) else {
            text.extend([OPENING, part]);
            continue;
        };
        let step = advance.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(1);
        let (body, rest) = tail.split_once("\n    }").expect("a loop ends at its own indentation");
        text.extend((0..count).step_by(step).map(|i| format!("\n    {{ let {variable} = {i}u;\n{body}\n    }}")));
        text += rest;
    }
    text
}

/// A kernel with the buffers, parameter values and number of threads for one dispatch.
#[derive(Clone)]
pub(crate) struct Launch {
    pub variant: Variant,
    /// Each buffer, with the byte at which its binding starts.
    pub buffers: Vec<(wgpu::Buffer, u64)>,
    pub parameters: Vec<u8>,
    /// Whether the parameters change from one iteration to the next.
    pub is_volatile: bool,
    pub threads: usize,
    pub work: Work,
}

/// A launch that is ready to be encoded.
pub(crate) struct Dispatch {
    pub kernel: Shader,
    pub work: Work,
    pub pipeline: wgpu::ComputePipeline,
    pub group: wgpu::BindGroup,
    pub groups: [usize; 2],
}

impl Dispatch {
    pub fn encode(&self, pass: &mut wgpu::ComputePass) {
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.group, &[]);
        pass.dispatch_workgroups(self.groups[0] as u32, self.groups[1] as u32, 1);
    }
}

/// Estimates of what a dispatch costs, which bound a submission and feed the model of `vcycle bench`.
#[derive(Clone, Copy)]
pub(crate) struct Work {
    /// The instructions of one thread, with those in f64 counted as their emulation in integers would be.
    pub instructions: usize,
    /// The bytes that it moves. Unless the kernel says otherwise, each of its arrays is read or written once.
    pub bytes: usize,
    /// How often in a row one thread waits for storage memory.
    pub serial_waits: usize,
}

/// A plain kernel waits for its parameters, and then for its values.
const PLAIN_WORK: Work = Work { instructions: 500, bytes: 0, serial_waits: 2 };

/// Every adapter allows at least this many workgroups along one dimension.
const MAX_GROUPS_ACROSS: usize = 65_535;
/// The default number of threads in a workgroup.
pub(crate) const GROUP: usize = 64;

impl Launch {
    /// `is_double` says whether the shaders' type `real` is f64.
    pub fn new(shader: Shader, threads: usize, is_double: bool) -> Self {
        Self::in_groups(shader, threads, GROUP, is_double)
    }

    pub fn in_groups(shader: Shader, threads: usize, group: usize, is_double: bool) -> Self {
        let variant = Variant { shaders: vec![shader], is_double, group, ..Variant::default() };
        let (buffers, parameters) = Default::default();
        let launch = Self { variant, buffers, parameters, is_volatile: false, threads, work: PLAIN_WORK };
        let [across, _] = launch.groups();
        launch.index("threads", [threads]).index("groups_across", [across])
    }

    /// Returns the number of workgroups along x and y. The second dimension is used only when the first is too short.
    pub fn groups(&self) -> [usize; 2] {
        let groups = self.threads.div_ceil(self.variant.group).max(1);
        let down = groups.div_ceil(MAX_GROUPS_ACROSS);
        [groups.div_ceil(down), down]
    }

    /// Appends a shader fragment.
    pub fn with(mut self, shader: Shader) -> Self {
        self.variant.shaders.push(shader);
        self
    }

    pub fn generated(mut self, source: Arc<str>) -> Self {
        self.variant.generated = Some(source);
        self
    }

    /// Declares a boolean WGSL constant. Each value makes a separate pipeline.
    pub fn flag(mut self, name: &'static str, value: bool) -> Self {
        self.variant.flags.push((name, value));
        self
    }

    /// Sets the flag `chosen`, and clears the others.
    pub fn choice(self, names: &[&'static str], chosen: &str) -> Self {
        names.iter().fold(self, |launch, &name| launch.flag(name, name == chosen))
    }

    /// Declares a `u32` WGSL constant. Outermost loops up to it are unrolled.
    pub fn count(mut self, name: &'static str, value: usize) -> Self {
        self.variant.counts.push((name, value));
        self
    }

    pub fn volatile(mut self) -> Self {
        self.is_volatile = true;
        self
    }

    /// See [`Work::instructions`].
    pub fn instructions(mut self, count: usize) -> Self {
        self.work.instructions = count;
        self
    }

    /// See [`Work::serial_waits`].
    pub fn serial_waits(mut self, count: usize) -> Self {
        self.work.serial_waits = count;
        self
    }

    /// Says how many bytes a kernel moves that uses only parts of the arrays bound so far.
    pub fn moving(mut self, bytes: usize) -> Self {
        self.work.bytes = bytes;
        self
    }

    fn bind(mut self, name: &'static str, element: &'static str, buffer: &wgpu::Buffer, is_written: bool) -> Self {
        self.variant.arrays.push((name, element, is_written));
        self.buffers.push((buffer.clone(), 0));
        self.work.bytes += buffer.size() as usize;
        self
    }

    pub fn reads(self, name: &'static str, element: &'static str, buffer: &wgpu::Buffer) -> Self {
        self.bind(name, element, buffer, false)
    }

    pub fn writes(self, name: &'static str, element: &'static str, buffer: &wgpu::Buffer) -> Self {
        self.bind(name, element, buffer, true)
    }

    /// Binds an array that the kernel reads and then writes.
    pub fn updates(mut self, name: &'static str, element: &'static str, buffer: &wgpu::Buffer) -> Self {
        self.work.bytes += buffer.size() as usize;
        self.writes(name, element, buffer)
    }

    /// Lets the array that was bound last start at this byte of its buffer.
    pub fn starting_at(mut self, byte: u64) -> Self {
        self.buffers.last_mut().expect("an array has been bound").1 = byte;
        self
    }

    /// Appends a parameter. WGSL aligns scalars, and vectors of two or four, to their size.
    fn field(mut self, name: &'static str, kind: &'static str, bytes: &[u8]) -> Self {
        self.variant.fields.push((name, kind));
        self.parameters.resize(self.parameters.len().next_multiple_of(bytes.len()), 0);
        self.parameters.extend_from_slice(bytes);
        self
    }

    /// Adds a parameter of one, two or four `u32` values.
    pub fn index<const N: usize>(self, name: &'static str, values: [usize; N]) -> Self {
        let kind = ["u32", "vec2<u32>", "vec4<u32>"][N / 2];
        self.field(name, kind, bytemuck::cast_slice(&values.map(|value| value as u32)))
    }

    /// Adds a parameter with one value per axis, in a vector of four.
    pub fn per_axis(self, name: &'static str, value: impl Fn(usize) -> usize) -> Self {
        self.index(name, [value(0), value(1), value(2), 0])
    }

    /// Adds a parameter of one, two or four values in the working precision.
    pub fn real<const N: usize>(self, name: &'static str, values: [f64; N]) -> Self {
        let kind = ["real", "vec2<real>", "quad"][N / 2];
        if self.variant.is_double {
            self.field(name, kind, bytemuck::cast_slice(&values))
        } else {
            self.field(name, kind, bytemuck::cast_slice(&values.map(|value| value as f32)))
        }
    }

    /// Adds an f64 parameter, whose bytes are the same for native and for emulated arithmetic.
    pub fn float64(self, name: &'static str, value: f64) -> Self {
        self.field(name, "float64", &value.to_le_bytes())
    }
}
