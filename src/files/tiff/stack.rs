//! What the planes of a TIFF file stand for, as OME, ImageJ, tifffile and MetaMorph declare it.

use roxmltree::Node;
use serde_json::Value;

use super::directory::{Directory, tag};
use crate::files::slices::Channel;
use crate::files::voxel_size::VoxelSize;

/// Up to this many channels of an OME file are taken at their word, even where tifffile may have misnamed slices.
const MAX_LIKELY_CHANNELS: usize = 4;

/// A stack of slices that a file declares.
#[derive(Default)]
pub(super) struct Stack {
    pub slices: usize,
    /// The planes of all its channels, and whether one channel has been chosen among several.
    pub planes: usize,
    pub has_channels: bool,
    /// The place of that channel's first slice among the planes, and the steps from one slice and one channel to the next.
    pub first: usize,
    pub steps: [usize; 2],
    /// Whether the file must have them all. Programs that cut a stack down keep tifffile's description of the whole.
    pub is_binding: bool,
    /// The plane of the file that has each place, or nothing if they come in order.
    pub order: Vec<usize>,
    pub note: Option<String>,
    pub size: VoxelSize,
}

impl Stack {
    pub fn plain(slices: usize) -> Self {
        Self { slices, planes: slices, steps: [1, 0], ..Self::default() }
    }

    /// The plane of the file that is a slice.
    pub fn plane_of(&self, slice: usize) -> usize {
        let place = self.first + slice * self.steps[0];
        self.order.get(place).copied().unwrap_or(place)
    }

    /// Takes the letters and lengths of the axes that the planes run through, the slowest first, and refuses all but one axis of
    /// slices and one of which a channel has been chosen. By default tifffile calls the one axis of a stack channels, which
    /// `may_be_misnamed` allows for.
    fn along(mut axes: Vec<(char, usize)>, may_be_misnamed: bool, wanted: Channel) -> Result<Self, String> {
        axes.retain(|&(_, len)| len > 1);
        let of_channels = axes.iter().position(|(letter, _)| "CS".contains(*letter));
        if let Some(at) = of_channels
            && let Some(channel) = wanted.among(axes[at].1)?
        {
            let (channels, stack) = (axes.remove(at).1, Self::along(axes, false, Channel::Only)?);
            let steps = if at == 0 { [1, stack.slices] } else { [channels, 1] };
            let (planes, first) = (stack.slices.saturating_mul(channels), channel.saturating_mul(steps[1]));
            return Ok(Self { planes, has_channels: true, first, steps, ..stack });
        }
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
                return Err(of_channels.map_or(Channel::Only, |_| wanted).refusal(format!(
                    "is a hyperstack of {}, but a field has one value for each voxel; save the slices of one channel \
                     and time by themselves, or declare the axes as ZYX if it is a plain stack",
                    axes.iter().map(named).collect::<Vec<_>>().join(" × ")
                )));
            }
        };
        Ok(Self { is_binding: true, note, ..Self::plain(slices) })
    }
}

fn children<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

fn number(node: Node, attribute: &str) -> Option<usize> {
    node.attribute(attribute)?.trim().parse().ok()
}

/// Reads which of the file's planes has each place. `steps` are those from one slice and from one channel to the next.
fn ome_order(pixels: Node, steps: [usize; 2], planes: usize) -> Result<Vec<usize>, String> {
    let mut places = Vec::from_iter(0..planes);
    for block in children(pixels, "TiffData") {
        let [slice, channel] = ["FirstZ", "FirstC"].map(|name| number(block, name).unwrap_or(0));
        let (plane, place) =
            (number(block, "IFD"), slice.saturating_mul(steps[0]).saturating_add(channel.saturating_mul(steps[1])));
        let count = number(block, "PlaneCount").unwrap_or(if plane.is_some() { 1 } else { planes });
        let targets = places.iter_mut().skip(plane.unwrap_or(0)).take(count);
        targets.enumerate().for_each(|(step, target)| *target = place.saturating_add(step));
    }
    let mut order = Vec::from_iter(0..planes);
    order.sort_by_key(|&plane| places[plane]);
    match order.iter().map(|&plane| places[plane]).eq(0..planes) {
        true => Ok(order),
        false => Err("has an OME description that does not give each slice one page; save it as a plain stack".into()),
    }
}

fn ome_size(pixels: Node) -> VoxelSize {
    VoxelSize(["PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX"].map(|name| {
        let unit = pixels.attribute(format!("{name}Unit").as_str()).unwrap_or("µm");
        Some((pixels.attribute(name)?.trim().parse().unwrap_or(f64::NAN), unit.into()))
    }))
}

fn ome(text: &str, planes: usize, channels: usize, wanted: Channel) -> Result<Stack, String> {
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
    let mut axes = vec![('T', size("SizeT")), ('Z', size("SizeZ")), ('C', channels)];
    if pixels.attribute("DimensionOrder").is_some_and(|order| order.find('Z') < order.find('C')) {
        axes.swap(1, 2);
    }
    let mut stack = Stack { size: ome_size(pixels), ..Stack::along(axes, may_be_misnamed, wanted)? };
    // A single block of planes can only be in order.
    if stack.planes == planes && children(pixels, "TiffData").nth(1).is_some() {
        stack.order =
            ome_order(pixels, if channels > 1 && !stack.has_channels { [0, 1] } else { stack.steps }, planes)?;
    }
    Ok(stack)
}

/// The value of a key in ImageJ's description.
fn word<'t>(text: &'t str, key: &str) -> Option<&'t str> {
    text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).map(str::trim)
}

/// tifffile has always signed as this version.
fn is_from_tifffile(text: &str) -> bool {
    word(text, "ImageJ") == Some("1.11a")
}

/// ImageJ keeps the size of a pixel in the tags of the resolution. It leaves out a distance of 1 between slices.
fn imagej_size(text: &str, directory: &Directory) -> VoxelSize {
    let unit = |key: &str| word(text, key).or(word(text, "unit")).unwrap_or_default().replace("\\u00B5", "µ");
    let is_implied = word(text, "unit").is_some() && word(text, "slices").is_some() && !is_from_tifffile(text);
    let depth =
        word(text, "spacing").map(|depth| depth.parse().map_or(f64::NAN, f64::abs)).or(is_implied.then_some(1.0));
    let [height, width] =
        [tag::Y_RESOLUTION, tag::X_RESOLUTION].map(|tag| directory.reciprocal(tag).or(depth.and(Some(1.0))));
    VoxelSize([(depth, "zunit"), (height, "yunit"), (width, "unit")].map(|(length, key)| Some((length?, unit(key)))))
}

fn imagej(text: &str, directory: &Directory, planes: usize, wanted: Channel) -> Option<Result<Stack, String>> {
    let (count, size) = (|key: &str| word(text, key)?.parse::<usize>().ok(), imagej_size(text, directory));
    if count("images").or(count("channels")).is_none() {
        return word(text, "ImageJ").map(|_| Ok(Stack { size, ..Stack::plain(planes) }));
    }
    let axes =
        [('T', "frames"), ('Z', "slices"), ('C', "channels")].map(|(letter, key)| (letter, count(key).unwrap_or(1)));
    let may_be_misnamed = is_from_tifffile(text) && word(text, "mode").is_none_or(|mode| mode == "grayscale");
    Some(Stack::along(axes.into(), may_be_misnamed, wanted).map(|stack| match count("images") {
        Some(images) if !stack.has_channels => Stack { slices: images, planes: images, size, ..stack },
        _ => Stack { size, ..stack },
    }))
}

/// Reads the shape of the array that tifffile was given, whose last axes make up a plane of this many samples.
fn shaped(text: &str, plane_len: usize, wanted: Channel) -> Option<Result<Stack, String>> {
    let description: Value = serde_json::from_str(text).ok()?;
    let mut shape: Vec<usize> = serde_json::from_value(description.get("shape")?.clone()).ok()?;
    let mut len = 1_usize;
    while len != plane_len {
        len = len.checked_mul(shape.pop()?)?;
    }
    let letters = description["axes"].as_str().unwrap_or_default().to_uppercase();
    let stack = Stack::along(letters.chars().chain(std::iter::repeat('Q')).zip(shape).collect(), false, wanted);
    Some(stack.map(|stack| Stack { is_binding: description["truncated"] == true, ..stack }))
}

/// The stack that a directory declares, if any. The file lists `planes`, each of these rows, columns and channels.
pub(super) fn declared(
    directory: &Directory,
    planes: usize,
    [rows, columns, channels]: [usize; 3],
    wanted: Channel,
) -> Result<Option<Stack>, String> {
    if directory.count(tag::ZEISS_LSM).is_some() && planes > 1 {
        return Err("is a Zeiss LSM file, whose axes are not read; save one channel as a plain stack".into());
    }
    let texts = directory.descriptions();
    let is_ome = |text: &str| text.trim_start().starts_with('<') && text.trim_end().ends_with("OME>");
    (texts.iter().find(|text| is_ome(text)).map(|text| ome(text, planes, channels, wanted)))
        .or_else(|| texts.iter().find_map(|text| imagej(text, directory, planes, wanted)))
        .or_else(|| texts.iter().find_map(|text| shaped(text, rows * columns * channels, wanted)))
        .or_else(|| Some(Stack::along(vec![('Z', directory.count(tag::METAMORPH_PLANES)?)], false, wanted)))
        .transpose()
}
