//! What the labels of an image stand for.

use std::ops::{Range, RangeInclusive};

use crate::problem::{Error, Event, Result};

type Labels = RangeInclusive<f64>;

/// The k of the labels of an image, and the resistances between them. Labels that are not named insulate.
///
/// ```
/// use vcycle::{Options, Phases, Sample};
/// let phases = Phases::new().phase(0.0..=89.0, 1.0).phase(90.0..=255.0, 2.0).contact(0.0..=89.0, 90.0..=255.0, 5.0);
/// let found = Sample::from_phases(&[4], [12.0, 40.0, 200.0, 170.0], &phases)?.conductivity(&Options::new())?;
/// assert!((found.conductivity[0] - 4.0 / (2.0 + 5.0 + 1.0)).abs() < 1e-6);
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Phases {
    phases: Vec<(Labels, [f64; 2])>,
    contacts: Vec<([Labels; 2], f64)>,
}

impl Phases {
    /// No phases. An image of zero and one other label then has k = 0 and 1, and any other holds k itself.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn of_labels(phases: &[(f64, f64)]) -> Self {
        phases.iter().fold(Self::new(), |all, &(label, k)| all.phase(label..=label, k))
    }

    /// Gives a range of labels, or of grey values, their k.
    pub fn phase(self, labels: RangeInclusive<f64>, k: f64) -> Self {
        self.fibres(labels, k, k)
    }

    /// Gives them one k along the [directions](crate::Sample::directions) of the fibres, and another across.
    pub fn fibres(mut self, labels: RangeInclusive<f64>, along: f64, across: f64) -> Self {
        self.phases.push((labels, [along, across]));
        self
    }

    /// Puts a resistance for each unit of area on the faces between some labels and some others. Its unit of length is
    /// that of the [spacing](crate::Sample::spacing).
    pub fn contact(mut self, these: RangeInclusive<f64>, those: RangeInclusive<f64>, resistance: f64) -> Self {
        self.contacts.push(([these, those], resistance));
        self
    }
}

fn name(labels: &Labels) -> String {
    let (first, last) = (labels.start(), labels.end());
    if labels.is_empty() || first < last { format!("{first}..{last}") } else { first.to_string() }
}

/// The labels, sorted into classes that the phases cannot tell apart. The ends of their ranges have the odd classes, and
/// the gaps around those the even ones.
#[derive(Clone, Debug)]
pub(crate) struct Classes {
    given: Phases,
    ends: Vec<f64>,
    /// The k of each class along and across the fibres.
    pub(super) k: Vec<[f64; 2]>,
    contacts: Vec<([Range<usize>; 2], f64)>,
}

impl Classes {
    pub fn new(given: &Phases) -> Result<Self> {
        let ranges = || given.phases.iter().map(|phase| &phase.0).chain(given.contacts.iter().flat_map(|pair| &pair.0));
        if let Some(labels) = ranges().find(|labels| labels.is_empty()) {
            return Err(Error::invalid("phase", format!("the range {} has no labels", name(labels))));
        }
        let mut ends: Vec<f64> = ranges().flat_map(|labels| [*labels.start(), *labels.end()]).collect();
        ends.sort_by(f64::total_cmp);
        ends.dedup();
        let mut classes = Self { given: given.clone(), k: Vec::new(), ends, contacts: Vec::new() };
        let mut of_class = vec![None; 2 * classes.ends.len() + 1];
        for (labels, k @ [along, across]) in &given.phases {
            let own = &mut of_class[classes.covering(labels)];
            let fault = match k.iter().find(|k| !(k.is_finite() && **k >= 0.0)) {
                Some(k) => format!("has k = {k}, but k must be finite and not negative"),
                None if (*along == 0.0) != (*across == 0.0) => {
                    "has a k of zero one way only, but fibres must conduct both along and across".into()
                }
                None if own.iter().any(Option::is_some) => "is given twice, or overlaps another range".into(),
                None => {
                    own.fill(Some(*k));
                    continue;
                }
            };
            return Err(Error::invalid("phase", format!("the label {} {fault}", name(labels))));
        }
        classes.k = of_class.into_iter().map(Option::unwrap_or_default).collect();
        given.contacts.iter().try_for_each(|(labels, resistance)| classes.add_contact(labels, *resistance))?;
        Ok(classes)
    }

    fn add_contact(&mut self, labels: &[Labels; 2], resistance: f64) -> Result<()> {
        let sides @ [these, those] = &labels.each_ref().map(|labels| self.covering(labels));
        let overlap = |a: &Range<usize>, b: &Range<usize>| a.start < b.end && b.start < a.end;
        let is_the_same = |([a, b], _): &([Range<usize>; 2], f64)| {
            (overlap(a, these) && overlap(b, those)) || (overlap(b, these) && overlap(a, those))
        };
        let fault = match () {
            () if self.given.phases.is_empty() => "needs each label's k; give --phase (phases in Python)".into(),
            () if !(resistance.is_finite() && resistance >= 0.0) => {
                format!("is {resistance}, but must be finite and not negative")
            }
            () if overlap(these, those) => "has a label on both of its sides".into(),
            () if self.contacts.iter().any(is_the_same) => "is given twice".into(),
            () => {
                self.contacts.push((sides.clone(), resistance));
                return Ok(());
            }
        };
        let [these, those] = labels.each_ref().map(name);
        Err(Error::invalid("contact", format!("the resistance between {these} and {those} {fault}")))
    }

    pub(super) fn has_phases(&self) -> bool {
        !self.given.phases.is_empty()
    }

    pub(super) fn has_contacts(&self) -> bool {
        self.contacts.iter().any(|&(_, resistance)| resistance > 0.0)
    }

    /// The class of a label. That of NaN is the first, which insulates.
    pub(super) fn of(&self, label: f64) -> usize {
        let below = self.ends.partition_point(|&end| end < label);
        2 * below + usize::from(self.ends.get(below) == Some(&label))
    }

    fn covering(&self, labels: &Labels) -> Range<usize> {
        self.of(*labels.start())..self.of(*labels.end()) + 1
    }

    /// The resistance of a unit area between two classes.
    pub(super) fn resistance(&self, a: usize, b: usize) -> f64 {
        let joins = |[these, those]: &[Range<usize>; 2], a, b| these.contains(&a) && those.contains(&b);
        let found = || self.contacts.iter().find(|(sides, _)| joins(sides, a, b) || joins(sides, b, a));
        if a == b { 0.0 } else { found().map_or(0.0, |&(_, resistance)| resistance) }
    }

    /// Says which phases and contacts have no effect, given which classes occur. It gives nothing if no phase has any.
    pub(super) fn unused(&self, occurs: &[bool]) -> Option<Vec<String>> {
        let absent = self.given.phases.iter().filter(|(labels, _)| !occurs[self.covering(labels)].contains(&true));
        let mut notes: Vec<_> = absent
            .map(|(labels, _)| match labels.start() == labels.end() {
                true => Event::AbsentLabel(*labels.start()).to_string(),
                false => format!("ignored the phase {}, because no voxel is in that range", name(labels)),
            })
            .collect();
        if notes.len() == self.given.phases.len() {
            return None;
        }
        for ([these, those], _) in &self.given.contacts {
            let conducts = |labels| self.covering(labels).any(|class| occurs[class] && self.k[class][0] > 0.0);
            notes.extend([these, those].into_iter().find(|labels| !conducts(labels)).map(|labels| {
                let [these, those, labels] = [these, those, labels].map(name);
                format!("ignored the contact {these}:{those}, because no voxel that conducts has the label {labels}")
            }));
        }
        Some(notes)
    }
}
