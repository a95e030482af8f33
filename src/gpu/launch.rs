//! One dispatch, described by name. The shader's header and the bytes of its parameters both come
//! from this one description, so they cannot fall out of step.

use std::fmt::Write;
use std::sync::Arc;

use super::shader::Shader;

/// Everything that decides a pipeline.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Variant {
    pub shaders: Vec<Shader>,
    is_double: bool,
    group: usize,
    flags: Vec<(&'static str, bool)>,
    counts: Vec<(&'static str, usize)>,
    /// Name, element type and whether it is written.
    pub arrays: Vec<(&'static str, &'static str, bool)>,
    fields: Vec<(&'static str, &'static str)>,
    generated: Option<Arc<str>>,
}

impl Variant {
    pub fn needs_f64(&self) -> bool {
        self.is_double || self.shaders.contains(&Shader::F64Native)
    }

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

/// Writes out each function's outermost loops from zero to one of `counts`. WGSL cannot ask for that,
/// and a driver that keeps the loops moves their arrays out of registers.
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

pub(super) struct Launch {
    pub variant: Variant,
    pub buffers: Vec<wgpu::Buffer>,
    pub parameters: Vec<u8>,
    /// Whether the parameters change from one iteration to the next.
    pub is_volatile: bool,
    pub threads: usize,
}

/// The fewest workgroups that any adapter allows along one dimension.
const MAX_GROUPS_ACROSS: usize = 65_535;
pub(super) const GROUP: usize = 64;

impl Launch {
    /// `is_double` says whether the shaders' type `real` is f64.
    pub fn new(shader: Shader, threads: usize, is_double: bool) -> Self {
        Self::in_groups(shader, threads, GROUP, is_double)
    }

    pub fn in_groups(shader: Shader, threads: usize, group: usize, is_double: bool) -> Self {
        let variant = Variant { shaders: vec![shader], is_double, group, ..Variant::default() };
        let launch = Self { variant, buffers: Vec::new(), parameters: Vec::new(), is_volatile: false, threads };
        let [across, _] = launch.groups();
        launch.index("threads", [threads]).index("groups_across", [across])
    }

    pub fn groups(&self) -> [usize; 2] {
        let groups = self.threads.div_ceil(self.variant.group).max(1);
        let down = groups.div_ceil(MAX_GROUPS_ACROSS);
        [groups.div_ceil(down), down]
    }

    pub fn with(mut self, shader: Shader) -> Self {
        self.variant.shaders.push(shader);
        self
    }

    pub fn generated(mut self, source: Arc<str>) -> Self {
        self.variant.generated = Some(source);
        self
    }

    pub fn flag(mut self, name: &'static str, value: bool) -> Self {
        self.variant.flags.push((name, value));
        self
    }

    /// Sets the flag `chosen`, and clears the others.
    pub fn choice(self, names: &[&'static str], chosen: &str) -> Self {
        names.iter().fold(self, |launch, &name| launch.flag(name, name == chosen))
    }

    pub fn count(mut self, name: &'static str, value: usize) -> Self {
        self.variant.counts.push((name, value));
        self
    }

    pub fn volatile(mut self) -> Self {
        self.is_volatile = true;
        self
    }

    fn bind(mut self, name: &'static str, element: &'static str, buffer: &wgpu::Buffer, is_written: bool) -> Self {
        self.variant.arrays.push((name, element, is_written));
        self.buffers.push(buffer.clone());
        self
    }

    pub fn reads(self, name: &'static str, element: &'static str, buffer: &wgpu::Buffer) -> Self {
        self.bind(name, element, buffer, false)
    }

    pub fn writes(self, name: &'static str, element: &'static str, buffer: &wgpu::Buffer) -> Self {
        self.bind(name, element, buffer, true)
    }

    /// Scalars and vectors of two or four are aligned to their size.
    fn field(mut self, name: &'static str, kind: &'static str, bytes: &[u8]) -> Self {
        self.variant.fields.push((name, kind));
        self.parameters.resize(self.parameters.len().next_multiple_of(bytes.len()), 0);
        self.parameters.extend_from_slice(bytes);
        self
    }

    pub fn index<const N: usize>(self, name: &'static str, values: [usize; N]) -> Self {
        let kind = ["u32", "vec2<u32>", "vec4<u32>"][N / 2];
        self.field(name, kind, bytemuck::cast_slice(&values.map(|value| value as u32)))
    }

    /// One value per axis, in a vector of four.
    pub fn per_axis(self, name: &'static str, value: impl Fn(usize) -> usize) -> Self {
        self.index(name, [value(0), value(1), value(2), 0])
    }

    pub fn real<const N: usize>(self, name: &'static str, values: [f64; N]) -> Self {
        let kind = ["real", "vec2<real>", "quad"][N / 2];
        if self.variant.is_double {
            self.field(name, kind, bytemuck::cast_slice(&values))
        } else {
            self.field(name, kind, bytemuck::cast_slice(&values.map(|value| value as f32)))
        }
    }

    pub fn float64(self, name: &'static str, value: f64) -> Self {
        self.field(name, "float64", &value.to_le_bytes())
    }
}
