//! Opens all the flash files, and fits them to their volumes.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::device::Device;
use super::file::OpenFile;
use super::{FlashFile, FlashOptions, allocation};
use crate::inherited::{Inherited, file_id};

const MAX_TOTAL_SIZE: u64 = 1 << 48;
/// A file that is cut to less is not worth its threads.
const MIN_CUT_SIZE: u64 = 8 << 20;

/// `segment_size` is that of the files that are inherited. The files in `options` are cut to what their volumes hold,
/// and left out if that is too little. None takes any space until all are open.
pub fn open_all(
    options: &mut FlashOptions,
    max_item_size: usize,
    inherited: &mut Inherited,
    segment_size: Option<u64>,
) -> Result<Vec<Device>> {
    let total = options.files.iter().map(|file| file.size).fold(0, u64::saturating_add);
    ensure!(total <= MAX_TOTAL_SIZE, "the flash files may hold at most 256 TiB together");
    let mut files: Vec<OpenFile> = Vec::new();
    for wanted in std::mem::take(&mut options.files) {
        let (id, name) = (wanted.path.metadata().ok().map(|found| file_id(&found)), name(&wanted.path));
        ensure!(files.iter().all(|file| Some(file.device.id) != id), "{name}: it is named twice");
        files.push(OpenFile::new(wanted, inherited, segment_size).context(name)?);
    }
    let sizes = sizes_that_fit(&files, options)?;
    // Every file must hold a segment, and a change of their size would lose the items of all.
    let saved = files.iter().find_map(|file| file.device.saved_segment_size());
    let least = options.best_segment_size(sizes.iter().sum(), saved, max_item_size).max(MIN_CUT_SIZE);
    let mut devices = Vec::new();
    for (file, size) in files.into_iter().zip(sizes) {
        let is_enough = |size| size >= least.min(file.wanted);
        let size = if is_enough(size) { file.reserve(size).with_context(|| name(&file.path))? } else { 0 };
        if !is_enough(size) {
            file.warn("its volume has no room for it, so it is not used");
            continue;
        }
        if size < file.wanted {
            file.warn(format_args!(
                "its volume has room for only {} of its {} MiB",
                size >> 20,
                file.wanted >> 20
            ));
        }
        if !allocation::is_reserved(&file.file, size) {
            file.warn("its filesystem cannot reserve space, so writes fail if others fill the volume");
        }
        inherited.keep_file(&file.file);
        options.files.push(FlashFile { path: file.path.clone(), size });
        devices.push(file.into_device(options.is_buffered));
    }
    Ok(devices)
}

fn name(path: &Path) -> String {
    format!("flash file {}", path.display())
}

fn sizes_that_fit(files: &[OpenFile], options: &FlashOptions) -> Result<Vec<u64>> {
    let claims = files
        .iter()
        .map(|file| file.prepare().with_context(|| name(&file.path)))
        .collect::<Result<Vec<_>>>()?;
    let snapshot = options
        .snapshot
        .as_ref()
        .and_then(|FlashFile { path, size }| Some((path.with_file_name(".").metadata().ok()?.dev(), *size)));
    let size = |(number, file): (usize, &OpenFile)| {
        let of_volume = |end| (0..end).filter(|&other: &usize| files[other].volume == file.volume);
        let claims: Vec<_> = of_volume(files.len()).map(|other| claims[other]).collect();
        let free = allocation::free_space(&file.file).with_context(|| name(&file.path))?;
        let set_aside = snapshot.filter(|&(volume, _)| volume == file.volume).map_or(0, |(_, size)| size);
        Ok(allocation::sizes_that_fit(&claims, free, set_aside)[of_volume(number).count()])
    };
    files.iter().enumerate().map(size).collect()
}
