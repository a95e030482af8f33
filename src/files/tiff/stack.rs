//! What the planes of a TIFF file stand for, as OME, ImageJ, tifffile and MetaMorph declare it.

use roxmltree::Node;
use serde_json::Value;

use super::directory::{Directory, tag};

/// Up to this many channels of an OME file are taken at their word, even where tifffile may have misnamed slices.
const MAX_LIKELY_CHANNELS: usize = 4;

/// A stack of slices that a file declares.
#[derive(Default)]
pub(super) struct Stack {
    pub slices: usize,
    /// Whether the file must have them all. Programs that cut a stack down keep tifffile's description of the whole.
    pub is_binding: bool,
    /// The slice that each plane of the file is, or nothing if they come in order.
    pub order: Vec<usize>,
    pub note: Option<String>,
}

impl Stack {
    /// Takes the letters and lengths of the axes that the planes run through, and refuses all but one axis of slices.
    /// By default tifffile calls the one axis of a stack channels, which `may_be_misnamed` allows for.
    fn along(mut axes: Vec<(char, usize)>, may_be_misnamed: bool) -> Result<Self, String> {
        axes.retain(|&(_, len)| len > 1);
        let (slices, note) = match axes[..] {
            [] => (1, None),
            [('X' | 'Y' | 'Z' | 'I' | 'Q', len)] => (len, None),
            [('C', len)] if may_be_misnamed => (
                len,
                Some(format!(
                    "took the {len} channels of the TIFF for slices, since tifffile calls them so by default"
                )),
            ),
            _ => {
                let named = |&(letter, len): &(char, usize)| match letter {
                    'Z' => format!("{len} slices"),
                    'C' | 'S' => format!("{len} channels"),
                    'T' => format!("{len} time frames"),
                    'I' | 'Q' => format!("{len} pages"),
                    _ => format!("{len} steps along {letter}"),
                };
                return Err(format!(
                    "is a hyperstack of {}, but a field has one value for each voxel; save the slices of one channel \
                     and time by themselves, or declare the axes as ZYX if it is a plain stack",
                    axes.iter().map(named).collect::<Vec<_>>().join(" × ")
                ));
            }
        };
        Ok(Self { slices, is_binding: true, note, ..Self::default() })
    }
}

fn children<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

fn number(node: Node, attribute: &str) -> Option<usize> {
    node.attribute(attribute)?.trim().parse().ok()
}

/// Reads which slice each of the file's planes is. `first` is the attribute that counts along the stack.
fn ome_order(pixels: Node, first: &str, planes: usize) -> Result<Vec<usize>, String> {
    let mut order = Vec::from_iter(0..planes);
    for block in children(pixels, "TiffData") {
        let (plane, slice) = (number(block, "IFD"), number(block, first).unwrap_or(0));
        let count = number(block, "PlaneCount").unwrap_or(if plane.is_some() { 1 } else { planes });
        let targets = order.iter_mut().skip(plane.unwrap_or(0)).take(count);
        targets.enumerate().for_each(|(step, target)| *target = slice.saturating_add(step));
    }
    let mut sorted = order.clone();
    sorted.sort_unstable();
    match sorted.into_iter().eq(0..planes) {
        true => Ok(order),
        false => Err("has an OME description that does not give each slice one page; save it as a plain stack".into()),
    }
}

fn ome(text: &str, planes: usize, channels: usize) -> Result<Stack, String> {
    let document =
        roxmltree::Document::parse(text.trim()).map_err(|error| format!("has a broken OME description: {error}"))?;
    let root = document.root_element();
    let images = Vec::from_iter(children(root, "Image").flat_map(|image| children(image, "Pixels")));
    let pixels = match images[..] {
        [pixels] => pixels,
        [] => return Err("is an OME-TIFF whose axes another file describes; save it as a plain stack".into()),
        _ => return Err(format!("holds {} OME images; save the one that is wanted by itself", images.len())),
    };
    if root.descendants().any(|node| node.tag_name().name().starts_with("ModuloAlong")) {
        return Err("has further OME axes, but a field has one value for each voxel; save it as a plain stack".into());
    }
    let size = |name| number(pixels, name).unwrap_or(1);
    // OME counts the colours of a pixel as channels too.
    let channels = size("SizeC") / channels;
    let may_be_misnamed = root.attribute("Creator").is_some_and(|creator| creator.starts_with("tifffile"))
        && channels > MAX_LIKELY_CHANNELS
        && children(pixels, "Channel").all(|channel| !channel.has_attribute("Name"));
    let mut stack = Stack::along(vec![('T', size("SizeT")), ('Z', size("SizeZ")), ('C', channels)], may_be_misnamed)?;
    // A single block of planes can only be in order.
    if stack.slices == planes && children(pixels, "TiffData").nth(1).is_some() {
        stack.order = ome_order(pixels, if channels > 1 { "FirstC" } else { "FirstZ" }, planes)?;
    }
    Ok(stack)
}

fn imagej(text: &str) -> Option<Result<Stack, String>> {
    let word = |key: &str| text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).map(str::trim);
    let count = |key: &str| word(key)?.parse::<usize>().ok();
    count("images").or(count("channels"))?;
    let axes =
        [('T', "frames"), ('Z', "slices"), ('C', "channels")].map(|(letter, key)| (letter, count(key).unwrap_or(1)));
    // tifffile has always signed as this version.
    let may_be_misnamed = word("ImageJ") == Some("1.11a") && word("mode").is_none_or(|mode| mode == "grayscale");
    Some(
        Stack::along(axes.into(), may_be_misnamed)
            .map(|stack| Stack { slices: count("images").unwrap_or(stack.slices), ..stack }),
    )
}

/// Reads the shape of the array that tifffile was given, whose last axes make up a plane of this many samples.
fn shaped(text: &str, plane_len: usize) -> Option<Result<Stack, String>> {
    let description: Value = serde_json::from_str(text).ok()?;
    let mut shape: Vec<usize> = serde_json::from_value(description.get("shape")?.clone()).ok()?;
    let mut len = 1_usize;
    while len != plane_len {
        len = len.checked_mul(shape.pop()?)?;
    }
    let letters = description["axes"].as_str().unwrap_or_default().to_uppercase();
    let stack = Stack::along(letters.chars().chain(std::iter::repeat('Q')).zip(shape).collect(), false);
    Some(stack.map(|stack| Stack { is_binding: description["truncated"] == true, ..stack }))
}

/// The stack that a directory declares, if any. The file lists `planes`, each of these rows, columns and channels.
pub(super) fn declared(
    directory: &Directory,
    planes: usize,
    [rows, columns, channels]: [usize; 3],
) -> Result<Option<Stack>, String> {
    if directory.count(tag::ZEISS_LSM).is_some() && planes > 1 {
        return Err("is a Zeiss LSM file, whose axes are not read; save one channel as a plain stack".into());
    }
    let texts = directory.descriptions();
    let is_ome = |text: &str| text.trim_start().starts_with('<') && text.trim_end().ends_with("OME>");
    (texts.iter().find(|text| is_ome(text)).map(|text| ome(text, planes, channels)))
        .or_else(|| texts.iter().find_map(|text| imagej(text)))
        .or_else(|| texts.iter().find_map(|text| shaped(text, rows * columns * channels)))
        .or_else(|| Some(Stack::along(vec![('Z', directory.count(tag::METAMORPH_PLANES)?)], false)))
        .transpose()
}
