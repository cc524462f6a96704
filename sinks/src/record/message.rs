//! The buffer that a call site formats its message into.
#![allow(unsafe_code)]

use std::fmt::{self, Display, Write};

use super::{CUT_MARKER, FAILED_MARKER, KEPT_CAPACITY, TEXT_LIMIT, clip};

/// A message being formatted. The text equals `format!`'s up to the size limit.
#[derive(Debug, Default)]
pub struct Message {
    text: String,
    cut: bool,
}

impl Message {
    /// An empty message.
    pub const fn new() -> Self {
        Self { text: String::new(), cut: false }
    }

    /// Appends a piece of the format string.
    #[inline]
    pub fn literal(&mut self, text: &'static str) {
        self.text.push_str(text);
    }

    /// Appends text.
    #[inline(never)]
    pub fn push_str(&mut self, text: &str) {
        let _ = self.write_str(text);
    }

    /// Appends what `{}` prints. The type tests are resolved at compile time, which leaves a
    /// direct call for integers and strings and `core::fmt` for the rest.
    #[inline]
    pub fn display<T: Display + ?Sized>(&mut self, value: &T) {
        macro_rules! shortcut {
            ($($type:ty),+ => |$value:ident| $append:expr) => {$(
                shortcut!(@one $type, |$value| { let $value = &$value; $append });
                shortcut!(@one &$type, |$value| { let $value = &*$value; $append });
            )+};
            (@one $type:ty, |$value:ident| $append:expr) => {
                if typeid::of::<T>() == typeid::of::<$type>() {
                    // SAFETY: `T` is this type up to lifetimes. Every type named below is `Copy`,
                    // and the copy is not used after the borrow of `value` ends.
                    let $value = unsafe { *std::ptr::from_ref(value).cast::<$type>() };
                    return $append;
                }
            };
        }
        shortcut!(u8, u16, u32, u64, usize => |number| self.unsigned(*number as _));
        shortcut!(i8, i16, i32, i64, isize => |number| self.signed(*number as _));
        shortcut!(f64 => |number| self.float(*number));
        shortcut!(&str, &String => |text| self.push_str(text));
        if typeid::of::<T>() == typeid::of::<String>() {
            // SAFETY: `T` is `String`, which has no lifetimes.
            return self.push_str(unsafe { &*std::ptr::from_ref(value).cast::<String>() });
        }
        self.format(format_args!("{value}"));
    }

    /// Appends what `{:.places}` prints.
    #[inline]
    pub fn rounded<T: Display + ?Sized>(&mut self, value: &T, places: usize) {
        if typeid::of::<T>() == typeid::of::<f64>() {
            // SAFETY: `T` is `f64`.
            return self.rounded_float(unsafe { *std::ptr::from_ref(value).cast::<f64>() }, places);
        }
        self.format(format_args!("{value:.places$}"));
    }

    #[inline(never)]
    fn rounded_float(&mut self, number: f64, places: usize) {
        let Some((whole, fraction)) = round_exactly(number, places) else {
            return self.format(format_args!("{number:.places$}"));
        };
        if number.is_sign_negative() {
            self.text.push('-');
        }
        self.unsigned(whole);
        if places > 0 {
            // The leading 1 keeps the zeroes after the point, and then becomes the point.
            let point = self.text.len();
            self.unsigned(10u64.pow(places as u32) + fraction);
            // SAFETY: one ASCII byte takes the place of another.
            unsafe { self.text.as_mut_vec()[point] = b'.' };
        }
    }

    /// Appends through `core::fmt`. A value that fails half-way leaves its text and a marker.
    #[inline(never)]
    pub fn format(&mut self, arguments: fmt::Arguments<'_>) {
        if self.write_fmt(arguments).is_err() && !self.cut {
            self.text.push_str(FAILED_MARKER);
        }
    }

    #[inline(never)]
    fn unsigned(&mut self, number: u64) {
        /// The digits of each number below 1000, and in the last byte how many they are.
        static SMALL: [[u8; 4]; 1000] = {
            let (mut small, mut n) = ([[0; 4]; 1000], 0);
            while n < 1000 {
                let [a, b, c] = [b'0' + (n / 100) as u8, b'0' + (n / 10 % 10) as u8, b'0' + (n % 10) as u8];
                small[n] = if n < 10 {
                    [c, 0, 0, 1]
                } else if n < 100 {
                    [b, c, 0, 2]
                } else {
                    [a, b, c, 3]
                };
                n += 1;
            }
            small
        };
        match SMALL.get(number.min(1000) as usize) {
            Some(digits) => self.push_ascii(*digits, digits[3].into()),
            None => self.large(number),
        }
    }

    /// Copies a block of a fixed size, which needs no call, and keeps `length` bytes of it.
    #[inline(always)]
    fn push_ascii<const SIZE: usize>(&mut self, block: [u8; SIZE], length: usize) {
        debug_assert!(block.is_ascii());
        // SAFETY: only ASCII is added, and only some of that is taken off again.
        let bytes = unsafe { self.text.as_mut_vec() };
        let end = bytes.len() + length;
        bytes.extend_from_slice(&block);
        bytes.truncate(end);
    }

    #[inline(never)]
    fn large(&mut self, number: u64) {
        if number >= 100_000_000 {
            return self.text.push_str(itoa::Buffer::new().format(number));
        }
        // Eight digits at once in one register, by halving: two lanes of four, four of two, eight of one.
        let fours = (number / 10_000) | (number % 10_000) << 32;
        let high = ((fours * 10_486) >> 20) & 0x7f_0000_007f;
        let twos = high | (fours - high * 100) << 16;
        let high = ((twos * 103) >> 10) & 0xf_000f_000f_000f;
        let digits = high | (twos - high * 10) << 8;
        let zeroes = (digits | 1 << 56).trailing_zeros() / 8;
        self.push_ascii(
            ((digits >> (8 * zeroes)) | 0x3030_3030_3030_3030).to_le_bytes(),
            8 - zeroes as usize,
        );
    }

    #[inline]
    fn signed(&mut self, number: i64) {
        if number < 0 {
            self.text.push('-');
        }
        self.unsigned(number.unsigned_abs());
    }

    #[inline(never)]
    fn float(&mut self, number: f64) {
        let mut buffer = zmij::Buffer::new();
        let digits = buffer.format(number);
        // Up to 15 digits the shortest form is unique, so every printer agrees. Longer ones can
        // tie, and `core::fmt` breaks ties its own way; it also never uses an exponent.
        if digits.len() <= 16 && !digits.contains('e') {
            self.text.push_str(digits.strip_suffix(".0").unwrap_or(digits));
        } else {
            self.format(format_args!("{number}"));
        }
    }

    /// The finished text, cut with a marker if it passed the limit.
    #[inline]
    pub fn finish(&mut self) -> &str {
        if self.cut || self.text.len() > TEXT_LIMIT {
            self.mark_cut();
        }
        &self.text
    }

    #[cold]
    fn mark_cut(&mut self) {
        self.text.truncate(clip(&self.text, TEXT_LIMIT - CUT_MARKER.len()).len());
        self.text.push_str(CUT_MARKER);
        self.cut = false;
    }

    /// Empties the message, keeping a modest buffer for reuse.
    #[inline]
    pub fn clear(&mut self) {
        self.text.clear();
        self.text.shrink_to(KEPT_CAPACITY);
        self.cut = false;
    }
}

/// The digits before and after the point of `number`'s size, rounded to `places` in integers.
/// `None` if those cannot hold it, or for a tie, which is `core::fmt`'s to break.
fn round_exactly(number: f64, places: usize) -> Option<(u64, u64)> {
    let (exponent, mantissa) = (number.to_bits() >> 52 & 0x7ff, number.to_bits() & ((1 << 52) - 1) | 1 << 52);
    let shift = 1075u64.checked_sub(exponent).filter(|shift| (1..128).contains(shift) && places <= 9)?;
    let scale = 10u64.pow(places as u32);
    let (scaled, half) = (u128::from(mantissa) * u128::from(scale), 1u128 << (shift - 1));
    if scaled & (2 * half - 1) == half {
        return None;
    }
    let rounded = u64::try_from((scaled + half) >> shift).ok()?;
    Some((rounded / scale, rounded % scale))
}

impl Write for Message {
    #[inline]
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.text.len() + text.len() > TEXT_LIMIT {
            self.text.push_str(clip(text, TEXT_LIMIT.saturating_sub(self.text.len())));
            self.cut = true;
            return Err(fmt::Error);
        }
        self.text.push_str(text);
        Ok(())
    }
}
