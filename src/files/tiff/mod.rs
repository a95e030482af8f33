//! TIFF images and stacks, with the values and the order of indices (page, row, column) that tifffile gives.

mod ccitt;
mod chunk;
mod directory;
mod page;
mod stack;

use ndarray::{Array3, Axis, s};

use self::directory::{Directory, tag};
use self::page::Page;
use self::stack::Stack;
use super::{Limit, Numbers};

const CUT_SHORT: &str = "is a TIFF file that is cut short or damaged";
/// The bits of `NewSubfileType` that mark a page as a smaller copy of another, and as the transparency of another.
const REDUCED: usize = 1;
const MASK: usize = 4;

/// The directories of the file's own pages, with the number of planes under them all and the rows and columns of one.
fn pages(bytes: &[u8]) -> Result<(Vec<Directory<'_>>, [usize; 3]), String> {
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
fn layout(pages: &[Directory], planes: usize) -> Result<(Stack, Option<usize>), String> {
    const SEVERAL: &str = "holds several stacks or images; save the one that is wanted by itself";
    let first = Page::read(pages[0])?;
    let declared = |page| stack::declared(page, planes, [first.shape[1], first.shape[2], first.encoding.channels]);
    let listed = Stack { slices: planes, ..Stack::default() };
    let Some(stack) = declared(&pages[0])? else { return Ok((listed, None)) };
    let slices = stack.slices;
    match first.plane_stride(slices).filter(|_| planes == 1) {
        _ if slices == planes => Ok((stack, None)),
        Some(stride) if slices > 1 => Ok((stack, Some(stride))),
        _ if stack.is_binding => Err(format!(
            "declares {slices} slices but holds {planes}, so it is cut short or a part of several files; \
             save it as one plain stack"
        )),
        _ if slices > planes => {
            let note = format!("took the {planes} pages that the TIFF has, although its description says {slices}");
            Ok((Stack { note: Some(note), ..listed }, None))
        }
        // A stack that was written page by page describes each as an image of its own.
        _ => {
            let is_single = |page| declared(page).is_ok_and(|stack| stack.is_none_or(|stack| stack.slices == 1));
            if pages.iter().all(is_single) { Ok((listed, None)) } else { Err(SEVERAL.into()) }
        }
    }
}

pub(super) fn parse(bytes: &[u8], limit: Limit) -> Result<Numbers, String> {
    let (pages, [planes, rows, columns]) = pages(bytes)?;
    let shape = |slices: usize| [slices, rows, columns][usize::from(slices == 1)..].to_vec();
    // This bounds all the sizes that follow. The field's own limit waits, so that a hyperstack is refused as such.
    Limit(None).check(&shape(planes))?;
    let (Stack { slices, order, note, .. }, stride) = layout(&pages, planes)?;
    let mut values = limit.reserve(&shape(slices))?;
    values.resize(slices * rows * columns, 0.0);
    let mut values = Array3::from_shape_vec([slices, rows, columns], values).expect("there is a value for each voxel");
    let (mut plane, mut are_integers) = (0, true);
    for directory in pages {
        let page = Page::read(directory)?;
        let depth = page.shape[0];
        are_integers &= page.encoding.holds_integers();
        if depth > 1 && !order.is_sorted() {
            return Err("has an OME description that reorders the planes of a volume; save it as a plain stack".into());
        }
        for repeat in 0..if stride.is_some() { slices } else { 1 } {
            let slice = order.get(plane).copied().unwrap_or(plane);
            page.decode(repeat * stride.unwrap_or(0), values.slice_mut(s![slice..slice + depth, .., ..]))?;
            plane += depth;
        }
    }
    let values = if slices == 1 { values.remove_axis(Axis(0)).into_dyn() } else { values.into_dyn() };
    Ok(Numbers { values, are_integers, note })
}
