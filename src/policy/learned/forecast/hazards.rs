//! Hazard rates by class and age: events divided by exposure, as in a life table.

use std::collections::BTreeMap;

use super::class::Class;
use super::clock::{AGES, Ticks, bucket, bucket_start};
use super::density::{self, Curve, Hazard};

/// For ages with no observations yet. It keeps the oldest items while space is cheap, so that the second
/// pass of a long loop is not all misses.
const OPTIMISTIC_PRIOR: Hazard = Hazard { read: 0.4, end: 0.0 };
/// Each prior's weight, in pseudo-observations.
const OPTIMISTIC_PRIOR_WEIGHT: f32 = 2.0;
const PARENT_WEIGHT: f32 = 8.0;
/// The weight of each neighbouring age.
const SMOOTHING: f32 = 0.3;
/// Breaks ties toward LRU where hazards are flat, which helps after a workload shift. Keys read only once
/// are exempt, because in a loop the oldest is read next.
const AGE_PENALTY: f32 = 0.2;

#[derive(Clone, Copy, Default)]
struct Cell {
    reads: f32,
    /// Intervals censored by an overwrite, a deletion or an expiry.
    censored: f32,
    /// One for each interval that spanned the whole bucket.
    exposure: f32,
}

impl Cell {
    fn plus(self, other: Self, weight: f32) -> Self {
        Self {
            reads: self.reads + weight * other.reads,
            censored: self.censored + weight * other.censored,
            exposure: self.exposure + weight * other.exposure,
        }
    }
}

type Row = [Cell; AGES];
const EMPTY: Row = [Cell { reads: 0.0, censored: 0.0, exposure: 0.0 }; AGES];

/// Rows exist only for the classes that occur.
#[derive(Default)]
pub struct Hazards {
    rows: Vec<Option<Box<Row>>>,
    in_use: usize,
}

impl Hazards {
    pub fn memory(&self) -> usize {
        self.rows.len() * (size_of::<usize>() + size_of::<Curve>()) + self.in_use * size_of::<Row>()
    }

    #[inline]
    fn row(&mut self, class: Class) -> &mut Row {
        if self.rows.len() <= class.index() {
            self.rows.resize(class.index() + 1, None);
        }
        self.rows[class.index()].get_or_insert_with(|| {
            self.in_use += 1;
            Box::new(EMPTY)
        })
    }

    /// Adds the exposure of an interval from one age to another.
    #[inline]
    pub fn expose(&mut self, class: Class, from: Ticks, to: Ticks) {
        let (row, last) = (self.row(class), bucket(to));
        let mut start = from as f32;
        for age in bucket(from)..=last {
            let end = if age == last { to as f32 } else { bucket_start(age + 1) };
            row[age].exposure += (end - start).max(0.0) * PER_WIDTH[age];
            start = end;
        }
    }

    pub fn count_read(&mut self, class: Class, age: Ticks) {
        self.row(class)[bucket(age)].reads += 1.0;
    }

    pub fn count_censored(&mut self, class: Class, age: Ticks) {
        self.row(class)[bucket(age)].censored += 1.0;
    }

    pub fn decay(&mut self, kept: f32) {
        // Tiny counts become zero: subnormal floats are slow.
        let decay = |count: f32| if count > 1e-6 { count * kept } else { 0.0 };
        for cell in self.rows.iter_mut().flatten().flat_map(|row| row.iter_mut()) {
            *cell = Cell {
                reads: decay(cell.reads),
                censored: decay(cell.censored),
                exposure: decay(cell.exposure),
            };
        }
    }

    /// Each row's class, and for each age its reads, censored intervals and exposure.
    pub fn counts(&self) -> Vec<(usize, [[f32; 3]; AGES])> {
        let rows = self.rows.iter().enumerate().filter_map(|(class, row)| Some((class, **row.as_ref()?)));
        rows.map(|(class, row)| (class, row.map(|cell| [cell.reads, cell.censored, cell.exposure]))).collect()
    }

    pub fn from_counts(counts: &[(usize, [[f32; 3]; AGES])]) -> Self {
        let mut hazards = Self::default();
        for (class, row) in counts {
            let row = row.map(|counts| counts.map(|count| count.clamp(0.0, 1e12)));
            *hazards.row(Class::at(*class)) =
                row.map(|[reads, censored, exposure]| Cell { reads, censored, exposure });
        }
        hazards
    }

    pub fn forget_family(&mut self, family: u8) {
        for (_, row) in
            self.rows.iter_mut().enumerate().filter(|(index, _)| Class::at(*index).family() == family)
        {
            self.in_use -= usize::from(row.take().is_some());
        }
    }

    /// Hierarchical shrinkage: a class's prior is its parent, and the parent's is the pool of all classes.
    pub fn curves(&self) -> Vec<Curve> {
        let (mut all, mut parents) = (EMPTY, BTreeMap::new());
        for (index, row) in self.rows.iter().enumerate() {
            let Some(row) = row else { continue };
            for pool in [&mut all, parents.entry(Class::at(index).parent()).or_insert(EMPTY)] {
                *pool = std::array::from_fn(|age| pool[age].plus(row[age], 1.0));
            }
        }
        let all = estimate(&all, &[OPTIMISTIC_PRIOR; AGES], OPTIMISTIC_PRIOR_WEIGHT);
        // A written item is state, and has its stay anyway. Only reads of its own class earn it a longer one.
        let prior =
            |class: Class| if class.is_write() { &[Hazard { read: 0.0, end: 0.0 }; AGES] } else { &all };
        let parents: BTreeMap<_, _> =
            parents.iter().map(|(&class, row)| (class, estimate(row, prior(class), PARENT_WEIGHT))).collect();
        let unknown = density::curve(&all, 0.0);
        let curve = |(index, row): (usize, &Option<Box<Row>>)| {
            let class = Class::at(index);
            let age_penalty = if class.is_first_read() { 0.0 } else { AGE_PENALTY };
            let Some(parent) = parents.get(&class.parent()) else { return unknown };
            density::curve(
                &row.as_ref().map_or(*parent, |row| estimate(row, parent, PARENT_WEIGHT)),
                age_penalty,
            )
        };
        self.rows.iter().enumerate().map(curve).collect()
    }
}

const PER_WIDTH: [f32; AGES] = {
    let mut per_width = [0.0; AGES];
    let mut age = 0;
    while age < AGES {
        per_width[age] = 1.0 / (bucket_start(age + 1) - bucket_start(age));
        age += 1;
    }
    per_width
};

/// Smooths each cell with its neighbours, and adds `prior_weight` pseudo-observations of the prior.
fn estimate(row: &Row, prior: &[Hazard; AGES], prior_weight: f32) -> [Hazard; AGES] {
    std::array::from_fn(|age| {
        let (younger, older) = (row[age.saturating_sub(1).max(age.min(1))], row[(age + 1).min(AGES - 1)]);
        let cell = row[age].plus(younger, SMOOTHING).plus(older, SMOOTHING);
        let exposure = cell.exposure + prior_weight;
        Hazard {
            read: (cell.reads + prior_weight * prior[age].read) / exposure,
            end: (cell.censored + prior_weight * prior[age].end) / exposure,
        }
    })
}
