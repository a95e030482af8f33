//! Joins an expression and the named expressions that it uses into one program, which evaluates each of them once.
//!
//! Calling each name wherever it is used would take exponential time on a chain whose links use the one before twice.

use std::collections::HashMap;
use std::ptr::from_ref;

use super::{Expression, Step};
use crate::problem::PositionFunction;

/// A postfix program. The named expressions come first, and each leaves its value on the stack for those after it.
pub(super) struct Program {
    pub steps: Vec<Step>,
    /// The named fields that are no expressions.
    pub named: Vec<PositionFunction<'static>>,
    /// The greatest number of values that are on the stack at once.
    pub stack_height: usize,
}

/// Orders the expressions by a depth-first search, without recursion because a chain may be long.
pub(super) fn link(root: &Expression) -> Program {
    let (mut steps, mut named, mut places) = (Vec::new(), Vec::new(), HashMap::new());
    let mut path = vec![(root, root.formulas.iter().flatten())];
    while let Some((expression, uses)) = path.last_mut() {
        if let Some(used) = uses.find(|used| !places.contains_key(&from_ref::<Expression>(used))) {
            path.push((used, used.formulas.iter().flatten()));
            continue;
        }
        steps.extend(expression.steps.iter().map(|&step| match step {
            Step::Named(field) => match &expression.formulas[field] {
                Some(used) => Step::Earlier(places[&from_ref::<Expression>(used)]),
                None => {
                    named.push(expression.named[field].clone());
                    Step::Named(named.len() - 1)
                }
            },
            other => other,
        }));
        places.insert(from_ref(*expression), places.len());
        path.pop();
    }
    let heights = steps.iter().scan(0, |height, step| {
        *height = *height + 1 - step.operands();
        Some(*height)
    });
    Program { stack_height: heights.max().unwrap_or(0), steps, named }
}
