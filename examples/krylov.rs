//! vcycle's preconditioner inside faer's conjugate gradients.

use std::sync::Mutex;

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::matrix_free::conjugate_gradient::{CgParams, conjugate_gradient, conjugate_gradient_scratch};
use faer::matrix_free::{LinOp, Precond};
use faer::{Mat, MatMut, MatRef, Par};
use vcycle::ndarray::Array2;
use vcycle::{Field, Grid, Options, Precision, Preconditioner, Problem};

const SHAPE: (usize, usize) = (201, 151);

/// A or B⁻¹, as faer wants them.
#[derive(Clone, Copy, Debug)]
struct Operator<'a> {
    system: &'a Mutex<Preconditioner>,
    is_inverse: bool,
}

impl LinOp<f64> for Operator<'_> {
    fn apply_scratch(&self, _: usize, _: Par) -> StackReq {
        StackReq::EMPTY
    }

    fn nrows(&self) -> usize {
        SHAPE.0 * SHAPE.1
    }

    fn ncols(&self) -> usize {
        self.nrows()
    }

    fn apply(&self, mut out: MatMut<f64>, input: MatRef<f64>, _: Par, _: &mut MemStack) {
        let (x, mut y) = (Array2::from_shape_fn(SHAPE, |(i, j)| input[(i * SHAPE.1 + j, 0)]), Array2::zeros(SHAPE));
        let mut system = self.system.lock().expect("no other thread holds it");
        if self.is_inverse { system.apply(&x, &mut y) } else { system.apply_operator(&x, &mut y) }
            .expect("the shapes fit");
        y.iter().enumerate().for_each(|(row, &value)| out[(row, 0)] = value);
    }

    fn conj_apply(&self, out: MatMut<f64>, input: MatRef<f64>, par: Par, stack: &mut MemStack) {
        self.apply(out, input, par, stack);
    }
}

impl Precond<f64> for Operator<'_> {}

fn main() -> vcycle::Result<()> {
    let problem = Problem::new(Grid::new([SHAPE.0 - 1, SHAPE.1 - 1]))
        .k(Field::expression("1 + 99 * ((x - 0.5)^2 + (y - 0.5)^2 < 0.05)")?);
    // Plain conjugate gradients need a preconditioner that is linear to rounding.
    let mut system = Preconditioner::new(&problem, &Options::new().precision(Precision::Double))?;
    let b: Vec<f64> = system.right_hand_side(1.0)?.into_iter().collect();
    let system = &Mutex::new(system);
    let [a, inverse] = [false, true].map(|is_inverse| Operator { system, is_inverse });

    let (mut x, rhs) = (Mat::zeros(b.len(), 1), MatRef::from_column_major_slice(&b, b.len(), 1));
    let mut scratch = MemBuffer::new(conjugate_gradient_scratch(inverse, a, 1, Par::Seq));
    let settings = CgParams { rel_tolerance: 1e-9, ..Default::default() };
    let info = conjugate_gradient(x.as_mut(), inverse, a, rhs, settings, |_| (), Par::Seq, MemStack::new(&mut scratch))
        .expect("it converges");

    let own = vcycle::solve(&problem, 1.0, &Options::new())?.u;
    let gap = own.iter().enumerate().fold(0.0, |gap: f64, (row, value)| gap.max((value - x[(row, 0)]).abs()));
    println!(
        "faer took {} iterations to {:.1e}; its answer is within {gap:.1e} of vcycle's own",
        info.iter_count, info.rel_residual
    );
    assert!(gap < 1e-8);
    Ok(())
}
