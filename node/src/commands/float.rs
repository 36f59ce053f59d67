//! The arithmetic of `INCRBYFLOAT`. Redis on x86 adds 80-bit floats and prints 17 decimals, which is why 0.1 and 0.2
//! make 0.3 there and would not with an `f64`.

use rustc_apfloat::{Float as _, Round, Status, ieee::X87DoubleExtended};

const MAX_TEXT_BYTES: usize = 5 << 10;
const DECIMALS: u32 = 17;

/// A number with the precision of C's `long double` on x86, which Redis adds floats in.
#[derive(Clone, Copy)]
pub struct Float(X87DoubleExtended);

impl Float {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        // The standard parser is the judge of syntax, and knows the spellings of infinity.
        let rough: f64 = text.parse().ok().filter(|rough: &f64| !rough.is_nan())?;
        if !text.contains(|c: char| c.is_ascii_digit()) {
            return Some(Self(if rough < 0.0 { -X87DoubleExtended::INFINITY } else { X87DoubleExtended::INFINITY }));
        }
        let exact = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let vanished = exact.status.contains(Status::UNDERFLOW) && exact.value.is_zero();
        (!exact.status.contains(Status::OVERFLOW) && !vanished).then_some(Self(exact.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn plus(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }

    /// Without an exponent or trailing zeros. `None` unless the number is finite.
    pub fn to_decimal(self) -> Option<String> {
        let bits = self.0.is_finite().then(|| self.0.to_bits())?;
        let (mantissa, exponent) = (u128::from(bits as u64), (bits >> 64 & 0x7FFF) as i32 - 16383 - 63);
        let digits = if exponent >= 0 {
            shifted_left(mantissa, exponent as u32)
        } else {
            let (scaled, shift) = (mantissa * 10u128.pow(DECIMALS), exponent.unsigned_abs().min(127));
            let rounded = (scaled + (1 << (shift - 1)) - 1 + (scaled >> shift & 1)) >> shift;
            let text = format!("{}.{:017}", rounded / 10u128.pow(DECIMALS), rounded % 10u128.pow(DECIMALS));
            text.trim_end_matches('0').trim_end_matches('.').to_owned()
        };
        Some(if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// `number * 2^shift` in decimal.
fn shifted_left(number: u128, mut shift: u32) -> String {
    const LIMB: u128 = 10u128.pow(20);
    let mut limbs = vec![number];
    while shift > 0 {
        let step = shift.min(60);
        shift -= step;
        let carry = limbs.iter_mut().fold(0, |carry, limb| {
            let wide = (*limb << step) + carry;
            *limb = wide % LIMB;
            wide / LIMB
        });
        limbs.extend((carry > 0).then_some(carry));
    }
    limbs.iter().rev().map(|limb| format!("{limb:020}")).collect::<String>().trim_start_matches('0').to_owned()
}
