//! Translates a parsed expression to WGSL that calls the dual-number functions of `shaders/nonlinear/dual.wgsl`.

use super::{Expression, Step};

impl Expression {
    /// Returns the source of the function `reaction(slot, position, u)`, which gives g and ∂g/∂u, and the numbers that it
    /// uses. The source is generated from the steps alone, so none of the user's text reaches the shader.
    ///
    /// The shader reads number i at run time, as `literal(i)`. Written as constants they would be folded, and WGSL
    /// rejects a constant expression that overflows, even in a branch that is never taken.
    pub fn to_wgsl(&self) -> (String, Vec<f64>) {
        let mut source = String::from("fn reaction(slot: u32, position: vec3<f32>, u: f32) -> Dual {\n");
        let mut literals = Vec::new();
        let mut stack: Vec<String> = Vec::new();
        for (index, step) in self.steps.iter().enumerate() {
            let operands = stack.split_off(stack.len() - step.operands()).join(", ");
            let value = match step {
                Step::Number(value) => {
                    literals.push(*value);
                    format!("Dual(literal({}u), 0.0)", literals.len() - 1)
                }
                Step::Coordinate(axis) => format!("Dual(position[{axis}], 0.0)"),
                Step::Named(field) => format!("Dual(named_field(slot, {field}u), 0.0)"),
                Step::Unknown => "Dual(u, 1.0)".into(),
                Step::Unary(function) => format!("dual_{function:?}({operands})").to_lowercase(),
                Step::Binary(function) => format!("dual_{function:?}({operands})").to_lowercase(),
                Step::Where => format!("dual_where({operands})"),
            };
            source += &format!("    let t{index} = {value};\n");
            stack.push(format!("t{index}"));
        }
        (source + &format!("    return {};\n}}\n", stack[0]), literals)
    }
}
