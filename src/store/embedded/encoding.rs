//! Numbers and text as bytes, for the journal and the saved windows. Everything is little-endian.

use crate::limit::Amount;
use crate::store::CounterId;
use crate::time::Moment;

/// Appends seven bits a byte, lowest first.
pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn put_amount(out: &mut Vec<u8>, amount: Amount) {
    put_varint(out, amount.millionths());
}

pub fn put_moment(out: &mut Vec<u8>, moment: Moment) {
    out.extend_from_slice(&moment.micros().to_le_bytes());
}

pub fn put_id(out: &mut Vec<u8>, id: CounterId) {
    out.extend_from_slice(&id.bits().to_le_bytes());
}

pub fn put_text(out: &mut Vec<u8>, text: &str) {
    put_varint(out, text.len() as u64);
    out.extend_from_slice(text.as_bytes());
}

/// The bytes that are left to read. Each method gives `None` if they do not start with its value.
pub struct ByteReader<'a>(pub &'a [u8]);

impl<'a> ByteReader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn i32(&mut self) -> Option<i32> {
        self.array().map(i32::from_le_bytes)
    }

    /// A byte that says whether a value follows, and then that value.
    pub fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.byte()? == 0 { Some(None) } else { read(self).map(Some) }
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    pub fn amount(&mut self) -> Option<Amount> {
        self.varint().map(Amount::from_millionths)
    }

    pub fn moment(&mut self) -> Option<Moment> {
        self.array().map(i64::from_le_bytes).map(Moment::from_micros)
    }

    pub fn id(&mut self) -> Option<CounterId> {
        self.array().map(u128::from_le_bytes).map(CounterId::from_bits)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        let length = usize::try_from(self.varint()?).ok()?;
        std::str::from_utf8(self.bytes(length)?).ok()
    }
}
