//! liblz4's encoders with a dictionary, and zstd's dictionary trainer.
//!
//! LZ4 HC compresses small values about as well as zstd does, given a dictionary, and decodes three times as
//! fast. The safe wrappers of liblz4 either lack a reusable dictionary, or skip the reset that reuse needs.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::sync::{Arc, LazyLock};

// The crate builds and links the library, but declares none of these.
use lz4_sys as _;

use super::Dictionary;

unsafe extern "C" {
    fn LZ4_sizeofState() -> c_int;
    fn LZ4_initStream(state: *mut c_void, size: usize) -> *mut c_void;
    fn LZ4_loadDictSlow(state: *mut c_void, dictionary: *const u8, len: c_int) -> c_int;
    fn LZ4_resetStream_fast(state: *mut c_void);
    fn LZ4_attach_dictionary(state: *mut c_void, loaded: *const c_void);
    fn LZ4_compress_fast_continue(
        state: *mut c_void,
        from: *const u8,
        to: *mut u8,
        len: c_int,
        room: c_int,
        acceleration: c_int,
    ) -> c_int;
    fn LZ4_sizeofStateHC() -> c_int;
    fn LZ4_initStreamHC(state: *mut c_void, size: usize) -> *mut c_void;
    fn LZ4_loadDictHC(state: *mut c_void, dictionary: *const u8, len: c_int) -> c_int;
    fn LZ4_resetStreamHC_fast(state: *mut c_void, level: c_int);
    fn LZ4_attach_HC_dictionary(state: *mut c_void, loaded: *const c_void);
    fn LZ4_compress_HC_continue(
        state: *mut c_void,
        from: *const u8,
        to: *mut u8,
        len: c_int,
        room: c_int,
    ) -> c_int;
}

/// How hard to search. All levels share one format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    Quick,
    Light,
    Normal,
    Thorough,
}

impl Effort {
    /// Whether more would pay.
    pub fn is_hasty(self) -> bool {
        self < Self::Normal
    }

    /// LZ4 HC's level, or `None` for the plain compressor.
    fn level(self) -> Option<c_int> {
        [None, Some(3), Some(6), Some(9)][self as usize]
    }
}

fn c_len(bytes: &[u8]) -> c_int {
    bytes.len().try_into().expect("a block is small")
}

/// One of liblz4's streams, which is plain memory.
struct Stream(Vec<u64>);

impl Stream {
    fn new(effort: Effort) -> Self {
        // SAFETY: the buffer has the size that the library asks for, and a pointer's alignment.
        unsafe {
            let size = if effort == Effort::Quick { LZ4_sizeofState() } else { LZ4_sizeofStateHC() } as usize;
            let mut stream = Self(vec![0; size.div_ceil(8)]);
            let init = if effort == Effort::Quick { LZ4_initStream } else { LZ4_initStreamHC };
            assert!(!init(stream.state(), size).is_null());
            stream
        }
    }

    fn state(&mut self) -> *mut c_void {
        self.0.as_mut_ptr().cast()
    }
}

thread_local! {
    /// The streams that encode, for the plain compressor and for LZ4 HC. Each is made when it is first needed.
    static WORKING: RefCell<[Option<Stream>; 2]> = RefCell::default();
}

/// A dictionary that is indexed for one effort. Threads may share it.
pub struct Encoder {
    /// `loaded` points into its bytes.
    pub dictionary: Arc<Dictionary>,
    pub effort: Effort,
    loaded: Stream,
}

impl Encoder {
    /// Two of LZ4 HC's streams.
    pub const MEMORY: usize = 512 << 10;
    /// One of the plain compressor's.
    pub const QUICK_MEMORY: usize = 16 << 10;

    /// The quick one of the empty dictionary.
    pub fn untrained() -> &'static Arc<Self> {
        static UNTRAINED: LazyLock<Arc<Encoder>> =
            LazyLock::new(|| Arc::new(Encoder::new(Dictionary::empty(), Effort::Quick)));
        &UNTRAINED
    }

    pub fn new(dictionary: Arc<Dictionary>, effort: Effort) -> Self {
        let (mut loaded, bytes) = (Stream::new(effort), dictionary.bytes());
        // SAFETY: the stream is of the kind that each call takes, and the bytes outlive it, unchanged.
        unsafe {
            if let Some(level) = effort.level() {
                LZ4_resetStreamHC_fast(loaded.state(), level);
                LZ4_loadDictHC(loaded.state(), bytes.as_ptr(), c_len(bytes));
            } else {
                LZ4_loadDictSlow(loaded.state(), bytes.as_ptr(), c_len(bytes));
            }
        }
        Self { dictionary, effort, loaded }
    }

    /// Appends one block to `output`.
    pub fn encode(&self, plain: &[u8], output: &mut Vec<u8>) {
        WORKING.with_borrow_mut(|streams| {
            let working = &mut streams[usize::from(self.effort.level().is_some())];
            self.encode_with(working.get_or_insert_with(|| Stream::new(self.effort)), plain, output);
        });
    }

    fn encode_with(&self, working: &mut Stream, plain: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        output.resize(start + plain.len() + plain.len() / 255 + 16, 0);
        let (room, to) = (c_len(&output[start..]), output[start..].as_mut_ptr());
        let (working, loaded) = (working.state(), self.loaded.0.as_ptr().cast());
        // SAFETY: both streams are of the effort's kind, and an attached one is only read. The lengths are those of
        // the slices. The reset makes the stream forget its last input and dictionary, which may be gone. `room` is
        // the library's bound for any input, so the call cannot fail.
        let len = unsafe {
            if let Some(level) = self.effort.level() {
                LZ4_resetStreamHC_fast(working, level);
                LZ4_attach_HC_dictionary(working, loaded);
                LZ4_compress_HC_continue(working, plain.as_ptr(), to, c_len(plain), room)
            } else {
                LZ4_resetStream_fast(working);
                LZ4_attach_dictionary(working, loaded);
                LZ4_compress_fast_continue(working, plain.as_ptr(), to, c_len(plain), room, 1)
            }
        };
        output.truncate(start + len.max(0) as usize);
    }
}

/// The bytes that [`train`] allocates for this many of samples.
pub fn training_memory(sample_bytes: usize) -> usize {
    6 << table_bits(sample_bytes)
}

fn table_bits(sample_bytes: usize) -> u32 {
    (sample_bytes / 4).clamp(1 << 12, 1 << 20).ilog2()
}

/// Picks the segments of `segment_len` bytes that cover most of the samples, which lie back to back.
pub fn train(samples: &[u8], lens: &[usize], max_len: usize, segment_len: u32) -> Option<Vec<u8>> {
    assert_eq!(lens.iter().sum::<usize>(), samples.len());
    let mut dictionary = vec![0; max_len];
    // SAFETY: zeros are the parameters' defaults. The lengths add up to the samples', as checked above.
    let len = unsafe {
        let parameters = zstd_sys::ZDICT_fastCover_params_t {
            k: segment_len,
            d: 8,
            f: table_bits(samples.len()),
            ..std::mem::zeroed()
        };
        zstd_sys::ZDICT_trainFromBuffer_fastCover(
            dictionary.as_mut_ptr().cast(),
            max_len,
            samples.as_ptr().cast(),
            lens.as_ptr(),
            lens.len() as u32,
            parameters,
        )
    };
    // An error is a huge length.
    dictionary.get(..len).map(<[u8]>::to_vec)
}
