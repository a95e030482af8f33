//! A recursive-descent parser from text to postfix steps. It follows this grammar:
//!
//! ```text
//! or         = and {("or" | "|") and}
//! and        = not {("and" | "&") not}
//! not        = "not" not | comparison
//! comparison = sum [("<" | "<=" | ">" | ">=" | "==" | "!=") sum]
//! sum        = product {("+" | "-") product}
//! product    = signed {("*" | "/") signed}
//! signed     = ("+" | "-") signed | atom [("^" | "**") signed]
//! atom       = "(" or ")" | number | name ["(" or {"," or} ")"]
//! ```
//!
//! So a power associates to the right and binds more tightly than a sign: `-x^2` is `-(x^2)`.

use std::sync::Arc;

use super::{Binary, Expression, Step, Unary};
use crate::problem::{Error, Fields, PositionFunction, Result, Source};

/// The longest text in bytes, which bounds the work of one evaluation.
const MAX_LENGTH: usize = 65_536;
/// The deepest nesting, which keeps the parser's recursion from overflowing the call stack.
const MAX_DEPTH: usize = 200;

const DISJUNCTIONS: &[(&str, Binary)] = &[("or", Binary::Or), ("||", Binary::Or), ("|", Binary::Or)];
const CONJUNCTIONS: &[(&str, Binary)] = &[("and", Binary::And), ("&&", Binary::And), ("&", Binary::And)];
// Longer symbols come first, so that `<=` is not read as `<`.
const COMPARISONS: &[(&str, Binary)] = &[
    ("<=", Binary::LessEqual),
    (">=", Binary::GreaterEqual),
    ("==", Binary::Equal),
    ("!=", Binary::NotEqual),
    ("<", Binary::Less),
    (">", Binary::Greater),
];
const SUMS: &[(&str, Binary)] = &[("+", Binary::Add), ("-", Binary::Subtract), ("−", Binary::Subtract)];
const PRODUCTS: &[(&str, Binary)] = &[("*", Binary::Multiply), ("/", Binary::Divide)];
const NAMES: &[(&str, Step)] = &[
    ("x", Step::Coordinate(0)),
    ("y", Step::Coordinate(1)),
    ("z", Step::Coordinate(2)),
    ("u", Step::Unknown),
    ("pi", Step::Number(std::f64::consts::PI)),
    ("where", Step::Where),
    ("min", Step::Binary(Binary::Min)),
    ("max", Step::Binary(Binary::Max)),
    ("hypot", Step::Binary(Binary::Hypot)),
    ("atan2", Step::Binary(Binary::Atan2)),
    ("sign", Step::Unary(Unary::Sign)),
    ("erf", Step::Unary(Unary::Erf)),
    ("abs", Step::Unary(Unary::Abs)),
    ("sqrt", Step::Unary(Unary::Sqrt)),
    ("exp", Step::Unary(Unary::Exp)),
    ("log", Step::Unary(Unary::Log)),
    ("sin", Step::Unary(Unary::Sin)),
    ("cos", Step::Unary(Unary::Cos)),
    ("tan", Step::Unary(Unary::Tan)),
    ("sinh", Step::Unary(Unary::Sinh)),
    ("cosh", Step::Unary(Unary::Cosh)),
    ("tanh", Step::Unary(Unary::Tanh)),
];

/// Whether the language itself gives a word a meaning.
pub(crate) fn is_reserved(word: &str) -> bool {
    NAMES.iter().map(|(name, _)| *name).chain(["and", "or", "not"]).any(|name| name.eq_ignore_ascii_case(word))
}

fn continues_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Splits a text into words, among which are all the names that it uses.
#[cfg(feature = "files")]
pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    // The point keeps the exponent of a number such as 1.e5 from passing for a name.
    text.split(|character| !continues_name(character) && character != '.')
}

pub(super) fn parse(text: &str, allow_unknown: bool, fields: &Fields) -> Result<Expression> {
    let (steps, named, formulas) = Default::default();
    let mut parser = Parser { text, rest: text, allow_unknown, fields, depth: 0, steps, named, formulas };
    if text.len() > MAX_LENGTH {
        return Err(parser.error(format!("the text is longer than the limit of {MAX_LENGTH} bytes")));
    }
    parser.disjunction()?;
    match parser.rest.trim_start().chars().next() {
        None => Ok(Expression {
            steps: parser.steps,
            named: parser.named,
            formulas: parser.formulas,
            program: Default::default(),
        }),
        Some(',') => Err(parser.error("unexpected \",\" (the decimal mark is a point)")),
        Some(found) => Err(parser.error(format!("expected an operator, found \"{found}\""))),
    }
}

struct Parser<'t> {
    text: &'t str,
    /// The part of `text` that has not been read yet.
    rest: &'t str,
    allow_unknown: bool,
    fields: &'t Fields,
    depth: usize,
    steps: Vec<Step>,
    named: Vec<PositionFunction<'static>>,
    formulas: Vec<Option<Arc<Expression>>>,
}

impl Parser<'_> {
    /// Makes an error that points at the next unread character, counting from one.
    fn error(&self, reason: impl Into<String>) -> Error {
        let read = &self.text[..self.text.len() - self.rest.trim_start().len()];
        Error::Expression { position: read.chars().count() + 1, reason: reason.into() }
    }

    /// Consumes `symbol` if it comes next after any white space, and returns whether it did.
    fn eat(&mut self, symbol: &str) -> bool {
        let is_word = symbol.starts_with(continues_name);
        let after = self.rest.trim_start().split_at_checked(symbol.len()).and_then(|(found, after)| {
            (found.eq_ignore_ascii_case(symbol) && !(is_word && after.starts_with(continues_name))).then_some(after)
        });
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    fn expect(&mut self, symbol: &str) -> Result<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.error(format!("expected \"{symbol}\""))) }
    }

    fn operator(&mut self, choices: &[(&str, Binary)]) -> Option<Step> {
        choices.iter().find(|(symbol, _)| self.eat(symbol)).map(|&(_, function)| Step::Binary(function))
    }

    fn disjunction(&mut self) -> Result<()> {
        self.left_to_right(DISJUNCTIONS, |parser| parser.left_to_right(CONJUNCTIONS, Self::negation))
    }

    fn negation(&mut self) -> Result<()> {
        let count = std::iter::from_fn(|| self.eat("not").then_some(())).count();
        self.comparison()?;
        self.steps.extend(std::iter::repeat_n(Step::Unary(Unary::Not), count));
        Ok(())
    }

    fn comparison(&mut self) -> Result<()> {
        self.sum()?;
        if let Some(step) = self.operator(COMPARISONS) {
            self.sum()?;
            self.steps.push(step);
            // C and Python read `a < x < b` differently, so neither reading is safe.
            if self.operator(COMPARISONS).is_some() {
                return Err(self.error("comparisons cannot be chained; write a < x and x < b"));
            }
        }
        Ok(())
    }

    fn sum(&mut self) -> Result<()> {
        self.left_to_right(SUMS, |parser| parser.left_to_right(PRODUCTS, Self::signed))
    }

    /// Parses one or more operands that are joined by left-associative operators.
    fn left_to_right(&mut self, operators: &[(&str, Binary)], operand: fn(&mut Self) -> Result<()>) -> Result<()> {
        operand(self)?;
        while let Some(step) = self.operator(operators) {
            operand(self)?;
            self.steps.push(step);
        }
        Ok(())
    }

    /// Every recursion passes through this rule, so it is the one that limits the depth.
    fn signed(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(self.error(format!("nested deeper than the limit of {MAX_DEPTH} levels")));
        }
        if let Some(sign) = self.operator(SUMS) {
            self.signed()?;
            if sign == Step::Binary(Binary::Subtract) {
                self.steps.push(Step::Unary(Unary::Negate));
            }
        } else {
            self.atom()?;
            if self.eat("^") || self.eat("**") {
                self.signed()?;
                self.steps.push(Step::Binary(Binary::Power));
            }
        }
        self.depth -= 1;
        Ok(())
    }

    fn atom(&mut self) -> Result<()> {
        if self.eat("(") {
            self.disjunction()?;
            return self.expect(")");
        }
        self.rest = self.rest.trim_start();
        match self.rest.chars().next() {
            Some(first) if first.is_ascii_digit() || first == '.' => self.number(),
            Some(first) if first.is_alphabetic() => self.name(),
            _ => Err(self.error("expected a number, a name or \"(\"")),
        }
    }

    fn number(&mut self) -> Result<()> {
        let digits =
            |text: &'_ str| text.len() - text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.').len();
        let mut length = digits(self.rest);
        if let Some(exponent) = self.rest[length..].strip_prefix(['e', 'E']) {
            let unsigned = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
            length = self.rest.len() - unsigned.len() + digits(unsigned);
        }
        let (word, rest) = self.rest.split_at(length);
        let value = word.parse().map_err(|_| self.error(format!("\"{word}\" is not a number")))?;
        self.steps.push(Step::Number(value));
        self.rest = rest;
        Ok(())
    }

    fn named_field(&mut self, word: &str) -> Option<Step> {
        match &self.fields.get(word)?.0 {
            Source::Function { function, formula, .. } => {
                let known = self.named.iter().position(|other| Arc::ptr_eq(other, function));
                self.named.extend(known.is_none().then(|| function.clone()));
                self.formulas.extend(known.is_none().then(|| formula.clone()));
                Some(Step::Named(known.unwrap_or(self.named.len() - 1)))
            }
            _ => self.fields.get(word)?.constant().map(Step::Number),
        }
    }

    fn name(&mut self) -> Result<()> {
        let rest = self.rest.trim_start_matches(continues_name);
        let word = &self.rest[..self.rest.len() - rest.len()];
        let built_in = NAMES.iter().copied().find(|(name, _)| name.eq_ignore_ascii_case(word));
        let Some((name, step)) = built_in.or_else(|| Some((word, self.named_field(word)?))) else {
            let known: Vec<_> = self.fields.names().chain(NAMES.iter().map(|(name, _)| *name)).collect();
            return Err(self.error(format!("unknown name \"{word}\" (known: {})", known.join(" "))));
        };
        if step == Step::Unknown && !self.allow_unknown {
            return Err(self.error("only g, k and a Neumann value may use u"));
        }
        self.rest = rest;
        if step.operands() > 0 {
            self.expect("(")?;
            let mut arguments = 0;
            while arguments == 0 || self.eat(",") {
                self.disjunction()?;
                arguments += 1;
            }
            self.expect(")")?;
            if (step, arguments) == (Step::Binary(Binary::Hypot), 3) {
                self.steps.push(step);
                arguments = 2;
            }
            if arguments != step.operands() {
                return Err(self.error(format!("{name} takes {} arguments, not {arguments},", step.operands())));
            }
        }
        self.steps.push(step);
        Ok(())
    }
}
