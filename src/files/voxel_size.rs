//! The size of a voxel, as a file declares it.

/// A length and its unit along the pages, the rows and the columns, wherever there is one.
#[derive(Clone, Debug, Default)]
pub(super) struct VoxelSize(pub [Option<(f64, String)>; 3]);

/// A unit of length in metres, by the names that ImageJ and OME have for it.
fn metres(unit: &str) -> Option<f64> {
    Some(match unit.trim_end_matches('s') {
        "m" | "meter" | "metre" => 1.0,
        "dm" => 0.1,
        "cm" => 1e-2,
        "mm" => 1e-3,
        "um" | "µm" | "μm" | "micron" | "micrometer" => 1e-6,
        "nm" => 1e-9,
        "\u{c5}" | "\u{212b}" => 1e-10,
        "pm" => 1e-12,
        "in" | "inch" => 0.0254,
        _ => return None,
    })
}

impl VoxelSize {
    /// The size along the last so many axes, in the unit of the columns, with a note on it. That is absent for a unit cube.
    pub fn resolved(&self, axes: usize) -> (Vec<f64>, Option<String>) {
        const ADVICE: &str = "give --spacing (spacing in Python)";
        let declared = &self.0[3_usize.saturating_sub(axes)..];
        let Some((_, unit)) = declared.iter().flatten().last() else { return (vec![1.0], None) };
        let converted = |(length, own): &(f64, String)| {
            let factor = if own == unit { 1.0 } else { metres(own)? / metres(unit)? };
            Some(length * factor).filter(|length| length.is_normal() && *length > 0.0)
        };
        let Some(lengths) = declared.iter().flatten().map(converted).collect::<Option<Vec<_>>>() else {
            let lengths = Vec::from_iter(declared.iter().flatten().map(|(length, unit)| format!("{length} {unit}")));
            let note = format!(
                "ignored the voxel's size of {} that the file declares, and took cubes; {ADVICE}",
                lengths.join(" × ")
            );
            return (vec![1.0], Some(note));
        };
        let of_columns = lengths[lengths.len() - 1];
        let spacing =
            Vec::from_iter(declared.iter().map(|size| size.as_ref().and_then(converted).unwrap_or(of_columns)));
        // Resolutions are stored as fractions, whose last digits mean nothing.
        let shown = Vec::from_iter(spacing.iter().map(|&length| (length as f32).to_string())).join(" × ");
        let shown = format!("{shown} {unit}");
        let note = match lengths.len() == declared.len() {
            true => format!(
                "took the voxel's size of {} that the file declares; to change that, {ADVICE}",
                shown.trim_end()
            ),
            false => format!(
                "took the voxel's size for {}, although the file declares it along only {} of the axes; to change that, {ADVICE}",
                shown.trim_end(),
                lengths.len()
            ),
        };
        let is_unit_cube = spacing.iter().all(|&length| length == 1.0);
        (spacing, (!is_unit_cube).then_some(note))
    }
}
