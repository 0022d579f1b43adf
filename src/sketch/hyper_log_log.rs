//! HyperLogLog (Flajolet, Fusy, Gandouet and Meunier, 2007): how many distinct keys were seen.

/// With `m` registers, the standard error is `1.04 / sqrt(m)`.
pub struct HyperLogLog {
    registers: Box<[u8]>,
}

impl HyperLogLog {
    /// Has `2^precision` registers, for a precision from 7 to 16.
    pub fn new(precision: u32) -> Self {
        Self { registers: vec![0; 1 << precision].into() }
    }

    pub fn memory(&self) -> usize {
        self.registers.len()
    }

    pub fn record(&mut self, key: u64) {
        let register = &mut self.registers[key as usize & (self.registers.len() - 1)];
        *register = (*register).max(key.leading_zeros() as u8 + 1);
    }

    pub fn estimate(&self) -> f64 {
        let registers = self.registers.len() as f64;
        let harmonic: f64 = self.registers.iter().map(|&rank| 0.5f64.powi(rank.into())).sum();
        let raw = 0.7213 / (1.0 + 1.079 / registers) * registers * registers / harmonic;
        let empty = self.registers.iter().filter(|&&rank| rank == 0).count();
        // Linear counting is more accurate for few keys.
        if raw <= 2.5 * registers && empty > 0 { registers * (registers / empty as f64).ln() } else { raw }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::tests::key;

    #[test]
    fn is_within_three_standard_errors_and_ignores_repeats() {
        for distinct in [0, 1, 100, 3_000, 20_000, 500_000] {
            let mut sketch = HyperLogLog::new(12);
            (0..3 * distinct).for_each(|number| sketch.record(key(number % distinct)));
            let error = (sketch.estimate() - distinct as f64).abs();
            assert!(error <= 3.0 * 1.04 / 64.0 * distinct as f64, "{distinct}: {}", sketch.estimate());
        }
    }
}
