//! Makes every source of chance in the process follow the seed.
//!
//! Hash maps, `rand` and Tokio's `select!` all draw their own seeds from the C library's `getrandom`.
//! Defining that function here replaces it, which reaches code that no parameter could.

use std::ffi::c_uint;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

static SOURCE: Mutex<Option<StdRng>> = Mutex::new(None);

pub fn seed(seed: u64) {
    *SOURCE.lock() = Some(StdRng::seed_from_u64(seed));
}

/// # Safety
///
/// `buffer` must be valid for writing `length` bytes, as for the function that this replaces.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, length: usize, _flags: c_uint) -> isize {
    let mut bytes = vec![0; length];
    SOURCE.lock().get_or_insert_with(|| StdRng::seed_from_u64(0)).fill_bytes(&mut bytes);
    // SAFETY: the caller vouches for `buffer`, and `bytes` is a new allocation of the same length.
    unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), buffer, length) };
    length as isize
}
