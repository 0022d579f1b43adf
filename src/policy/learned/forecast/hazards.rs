//! Hazard rates by class and age: events divided by exposure, as in a life table.

use std::collections::BTreeMap;

use super::class::{Class, History, Table};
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

pub struct RowMut<'a>(&'a mut Row);

impl RowMut<'_> {
    /// Adds the exposure of an interval from one age to another.
    #[inline]
    pub fn expose(&mut self, from: Ticks, to: Ticks) {
        let (row, last) = (&mut *self.0, bucket(to));
        let mut start = from as f32;
        for age in bucket(from)..=last {
            let end = if age == last { to as f32 } else { bucket_start(age + 1) };
            row[age].exposure += (end - start).max(0.0) * PER_WIDTH[age];
            start = end;
        }
    }

    pub fn count_read(&mut self, age: Ticks) {
        self.0[bucket(age)].reads += 1.0;
    }

    pub fn count_censored(&mut self, age: Ticks) {
        self.0[bucket(age)].censored += 1.0;
    }
}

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
    pub fn row(&mut self, table: Table, class: Class) -> RowMut<'_> {
        let index = table.row(class);
        if self.rows.len() <= index {
            self.rows.resize(index + 1, None);
        }
        RowMut(self.rows[index].get_or_insert_with(|| {
            self.in_use += 1;
            Box::new(EMPTY)
        }))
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

    /// Each row's number, and for each age its reads, censored intervals and exposure.
    pub fn counts(&self) -> Vec<(usize, [[f32; 3]; AGES])> {
        let rows = self.rows.iter().enumerate().filter_map(|(index, row)| Some((index, **row.as_ref()?)));
        rows.map(|(index, row)| (index, row.map(|cell| [cell.reads, cell.censored, cell.exposure]))).collect()
    }

    pub fn from_counts(counts: &[(usize, [[f32; 3]; AGES])]) -> Self {
        let mut hazards = Self::default();
        for (index, row) in counts {
            let row = row.map(|counts| counts.map(|count| count.clamp(0.0, 1e12)));
            *hazards.row(Table::of_row(*index), Class::at(*index)).0 =
                row.map(|[reads, censored, exposure]| Cell { reads, censored, exposure });
        }
        hazards
    }

    pub fn forget(&mut self, table: Table) {
        for row in self.rows.iter_mut().skip(table.row(Class::at(0))).take(Class::COUNT) {
            self.in_use -= usize::from(row.take().is_some());
        }
    }

    /// Hierarchical shrinkage: a class's prior is its parent, and the parent's is the pool of all classes.
    pub fn curves(&self) -> Vec<Curve> {
        let parent_of = |index: usize| (Table::of_row(index), Class::at(index).parent());
        let (mut all, mut parents) = (EMPTY, BTreeMap::new());
        for (index, row) in self.rows.iter().enumerate() {
            let Some(row) = row else { continue };
            for pool in [&mut all, parents.entry(parent_of(index)).or_insert(EMPTY)] {
                *pool = std::array::from_fn(|age| pool[age].plus(row[age], 1.0));
            }
        }
        let all = estimate(&all, &[OPTIMISTIC_PRIOR; AGES], OPTIMISTIC_PRIOR_WEIGHT);
        // A write is no sign of reads to come. Only reads of its own class earn a written item a value.
        let prior = |class: Class| {
            if class.history() == History::WRITTEN { &[Hazard { read: 0.0, end: 0.0 }; AGES] } else { &all }
        };
        let parents: BTreeMap<_, _> =
            parents.iter().map(|(&key, row)| (key, estimate(row, prior(key.1), PARENT_WEIGHT))).collect();
        let unknown = density::curve(&all, 0.0);
        let curve = |(index, row): (usize, &Option<Box<Row>>)| {
            let age_penalty =
                if Class::at(index).history() == History::FIRST_READ { 0.0 } else { AGE_PENALTY };
            let Some(parent) = parents.get(&parent_of(index)) else { return unknown };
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
