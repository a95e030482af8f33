//! Translates a parsed expression to WGSL. The kernel that includes it defines the types `Place` and `Value` and the
//! functions that it calls: on dual numbers in `shaders/nonlinear/dual.wgsl`, or in f64 in `shaders/float64/functions.wgsl`.

use super::{Expression, Step};

impl Expression {
    /// Returns the source of the function `reaction(place)`, and the numbers that it uses.
    /// The source is generated from the steps alone, so none of the user's text reaches the shader.
    ///
    /// The shader reads number i at run time, as `literal(i)`. Written as constants they would be folded, and WGSL
    /// rejects a constant expression that overflows, even in a branch that is never taken.
    pub fn to_wgsl(&self) -> (String, Vec<f64>) {
        let mut source = String::from("fn reaction(at: Place) -> Value {\n");
        let mut literals = Vec::new();
        let mut stack: Vec<String> = Vec::new();
        for (index, step) in self.steps.iter().enumerate() {
            let operands = stack.split_off(stack.len() - step.operands()).join(", ");
            let value = match step {
                Step::Number(value) => {
                    literals.push(*value);
                    format!("literal({}u)", literals.len() - 1)
                }
                Step::Coordinate(axis) => format!("coordinate(at, {axis}u)"),
                Step::Named(field) => format!("named_field(at, {field}u)"),
                Step::Earlier(_) => unreachable!("only a linked program has this step"),
                Step::Unknown => "unknown(at)".into(),
                Step::Unary(function) => format!("apply_{function:?}({operands})").to_lowercase(),
                Step::Binary(function) => format!("apply_{function:?}({operands})").to_lowercase(),
                Step::Where => format!("apply_where({operands})"),
            };
            source += &format!("    let t{index} = {value};\n");
            stack.push(format!("t{index}"));
        }
        (source + &format!("    return {};\n}}\n", stack[0]), literals)
    }
}
