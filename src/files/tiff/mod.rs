//! TIFF images and stacks, with the values and the order of indices (page, row, column) that tifffile gives.

mod ccitt;
mod chunk;
mod directory;
mod page;
mod stack;

use ndarray::ArrayViewMut3;

use self::directory::{Directory, tag};
use self::page::Page;
use self::stack::Stack;
use super::Limit;
use super::slices::{Channel, Description, Receiver, Source};
use crate::runtime::memory;

const CUT_SHORT: &str = "is a TIFF file that is cut short or damaged";
/// The bits of `NewSubfileType` that mark a page as a smaller copy of another, and as the transparency of another.
const REDUCED: usize = 1;
const MASK: usize = 4;
/// No file has more voxels than this, even for many ranks.
const MAX_VOXELS: f64 = 1e14;

/// The directories of the file's own pages, with the number of planes under them all and the rows and columns of one.
fn pages(bytes: &Source) -> Result<(Vec<Directory<'_>>, [usize; 3]), String> {
    let all = directory::read_all(bytes)?;
    let [_, rows, columns] = page::shape(all.first().ok_or(CUT_SHORT)?)?;
    let (mut pages, mut planes) = (Vec::new(), 0_usize);
    for (directory, number) in all.into_iter().zip(1..) {
        let ([depth, size @ ..], kind) = (page::shape(&directory)?, directory.integer(tag::NEW_SUBFILE_TYPE, 0)?);
        if size == [rows, columns] && (kind & MASK == 0 || number == 1) {
            pages.push(directory);
            planes = planes.saturating_add(depth);
        } else if kind & (REDUCED | MASK) == 0 || size[0] > rows || size[1] > columns {
            return Err(format!("page {number} differs in size from the first, so the pages are no stack"));
        }
    }
    Ok((pages, [planes, rows, columns]))
}

/// Holds the stack that the file declares against the planes that it lists. Also returns the bytes from one plane to
/// the next if only the first is listed, as in ImageJ's files above 4 GiB.
fn layout(pages: &[Directory], planes: usize, wanted: Channel) -> Result<(Stack, Option<usize>), String> {
    const SEVERAL: &str = "holds several stacks or images; save the one that is wanted by itself";
    let first = Page::read(&pages[0], wanted)?;
    let plane_shape = [first.shape[1], first.shape[2], first.encoding.channels * first.encoding.separate_channels];
    let declared = |page| stack::declared(page, planes, plane_shape, wanted);
    let Some(stack) = declared(&pages[0])? else { return Ok((Stack::plain(planes), None)) };
    let (slices, listed) = (stack.planes, Stack { size: stack.size.clone(), ..Stack::plain(planes) });
    match first.plane_stride(slices).filter(|_| planes == 1) {
        _ if slices == planes => Ok((stack, None)),
        Some(stride) if slices > 1 => Ok((stack, Some(stride))),
        _ if stack.is_binding || stack.has_channels => Err(format!(
            "declares {slices} slices but holds {planes}, so it is cut short or a part of several files; \
             save it as one plain stack"
        )),
        _ if slices > planes => {
            let note = format!("took the {planes} pages that the TIFF has, although its description says {slices}");
            Ok((Stack { note: Some(note), ..listed }, None))
        }
        // A stack that was written page by page describes each as an image of its own.
        _ => {
            let is_single = |page| declared(page).is_ok_and(|stack| stack.is_none_or(|stack| stack.planes == 1));
            if pages.iter().all(is_single) { Ok((listed, None)) } else { Err(SEVERAL.into()) }
        }
    }
}

pub(super) fn read(source: &Source, wanted: Channel, receiver: &mut dyn Receiver) -> Result<Description, String> {
    let (pages, [planes, rows, columns]) = pages(source)?;
    let shape = |slices: usize| [slices, rows, columns][usize::from(slices == 1)..].to_vec();
    // This bounds all the sizes that follow. The receiver's own limit waits, so that a hyperstack is refused as such.
    let is_absurd = planes as f64 * rows as f64 * columns as f64 > MAX_VOXELS;
    Limit(None).check(&shape(if is_absurd { planes } else { 1 }))?;
    let (stack, stride) = layout(&pages, planes, wanted)?;
    let wanted = if stack.has_channels { Channel::Only } else { wanted };
    // The slices of a single page are its rows.
    let (slices, wanted_rows) = match receiver.begin(&shape(stack.slices))? {
        own if stack.slices == 1 => (0..1, own),
        own => (own, 0..rows),
    };
    let mut firsts = vec![0];
    for directory in &pages {
        firsts.push(firsts[firsts.len() - 1] + page::shape(directory)?[0]);
    }
    // The last page that was read, and the planes of the file that have been decoded into `values`.
    let (mut last, mut held, mut values, mut are_integers) = (None, 0..0, Vec::new(), true);
    for plane in slices.map(|slice| stack.plane_of(slice)) {
        if !held.contains(&plane) {
            let number = if stride.is_some() { 0 } else { firsts.partition_point(|&first| first <= plane) - 1 };
            let (first, shift) = stride.map_or((firsts[number], 0), |stride| (plane, plane * stride));
            let page = match last.take() {
                Some((known, page)) if known == number => page,
                _ => Page::read(&pages[number], wanted)?,
            };
            let layer = page.layer_of(plane - first);
            let layer_shape = [layer.len(), rows, columns];
            memory::check(16.0 * Limit(None).check(&layer_shape)?).map_err(|error| error.to_string())?;
            memory::refit(&mut values, layer_shape.iter().product()).map_err(|error| error.to_string())?;
            page.decode(
                layer.start,
                shift,
                ArrayViewMut3::from_shape(layer_shape, &mut values[..]).expect("it has been fitted"),
            )?;
            are_integers &= page.encoding.holds_integers();
            (held, last) = (first + layer.start..first + layer.end, Some((number, page)));
        }
        receiver.take(
            &values[((plane - held.start) * rows + wanted_rows.start) * columns..][..wanted_rows.len() * columns],
        )?;
    }
    Ok(Description { are_integers, note: stack.note, size: stack.size })
}
