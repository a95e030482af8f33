//! f64 on the device, in its own arithmetic or in integers, and the check that it is right.

use std::sync::Arc;

use super::recorder::Recorder;
use crate::problem::Result;
use crate::webgpu::context::Context;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

const PAIRS: usize = 256;
/// The f64 residual in integers, as AMD's compiler builds it. Native f64 is shorter, but each instruction is as many times slower.
const F64_INSTRUCTIONS: usize = 6000;

impl Launch {
    pub fn with_f64(self, context: &Context) -> Self {
        self.with(if context.has_f64() { Shader::F64Native } else { Shader::F64Integer }).instructions(F64_INSTRUCTIONS)
    }

    pub fn with_reciprocal(self) -> Self {
        self.with(Shader::F64Reciprocal).index("newton_steps", [2])
    }
}

/// Pairs with full significands, and every gap in size from near cancellation to none at all.
fn operands() -> Vec<f64> {
    let pair = |i: usize| {
        let a = (i as f64 + 0.5).tan() * 2_f64.powi(i as i32 % 61 - 30);
        let gap = 2_f64.powi(-(i as i32) / 4) * (i as f64).cos();
        [a, [a * gap, -a * (1.0 + gap), a / gap, if i % 8 == 3 { 0.0 } else { -a }][i % 4]]
    };
    (0..PAIRS).flat_map(pair).collect()
}

/// Whether the device's f64 operations give the host's results, bit for bit.
pub(super) fn check(context: &Arc<Context>) -> Result<bool> {
    let (mut recorder, operands, mut results) = (Recorder::new(context.clone()), operands(), vec![0.0; 4 * PAIRS]);
    let buffers = [recorder.allocate(16 * PAIRS as u64)?, recorder.allocate(32 * PAIRS as u64)?];
    recorder.upload(&buffers[0], 0, &operands);
    let launch = Launch::new(Shader::F64SelfTest, PAIRS, false).with(Shader::Each).with_f64(context);
    recorder.dispatch(launch.reads("operands", "float64", &buffers[0]).writes("results", "float64", &buffers[1]));
    recorder.download::<f64>(vec![(&buffers[1], 0, &mut results)])?;
    Ok(operands.as_chunks().0.iter().zip(results.chunks_exact(4)).all(|(&[a, b], got)| {
        got[..3] == [a + b, a.abs() - 0.5 * b, a * b] && (got[3] - a).abs() <= f64::from(f32::EPSILON) * a.abs()
    }))
}
