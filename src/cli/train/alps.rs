//! `forecached train alps`

use super::{Common, MAX_READS, check_writable, load, progress_bar, write_model};
use crate::cli::report::print;
use crate::policy::learned::alps::{self, AlpsParams, train::Trainer};
use crate::simulate::Amount;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
    /// A trace to validate on; may be repeated [default: the last fifth of each TRACE, left out of training]
    #[arg(long, value_name = "TRACE")]
    validate: Vec<String>,
    /// Cache sizes to label each trace at, as for `simulate`
    #[arg(
        long,
        value_name = "SIZE,...",
        value_delimiter = ',',
        default_value = "0.3%,0.6%,1.2%,2.5%,5%,8%,13%,20%"
    )]
    size: Vec<Amount>,
    /// Passes over the labelled frames
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..))]
    epochs: u16,
    /// Units in each hidden layer of a new network
    #[arg(long, value_name = "N", default_value_t = 32, conflicts_with = "model")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4096))]
    width: u16,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    // Validate all input before the long work starts.
    let settings = args.common.policy_args.settings()?;
    let tuning: AlpsParams = settings.tuning.get()?;
    let texts = args.common.traces.iter().chain(&args.validate);
    let sources: Vec<_> =
        texts.map(|text| args.common.reading.source(text, settings.seed)).collect::<Result<_, _>>()?;
    let mut trainer = match &settings.model {
        Some(path) => Trainer::resume(path, settings.seed)?,
        None => Trainer::new(args.width.into(), settings.seed)?,
    };
    check_writable(&args.common.out)?;

    let (mut training, mut validation) = (Vec::new(), Vec::new());
    let mut random = fastrand::Rng::with_seed(settings.seed);
    let progress = progress_bar("labelling", sources.len() * args.size.len())?;
    for (index, source) in sources.iter().enumerate() {
        let (requests, capacities) = load(source, &args.size, MAX_READS)?;
        let (head, tail) = requests.split_at(match args.validate.len() {
            0 => requests.len() / 5 * 4,
            _ if index < args.common.traces.len() => requests.len(),
            _ => 0,
        });
        for capacity in capacities {
            training.extend(alps::train::label(head, capacity, tuning, random.u64(..)));
            validation.extend(alps::train::label(tail, capacity, tuning, random.u64(..)));
            progress.inc(1);
        }
    }
    drop(progress);

    let progress = progress_bar("training", args.epochs.into())?;
    trainer.fit(&training, args.epochs.into(), || progress.inc(1))?;
    drop(progress);
    write_model(&args.common.out, &trainer.model_file()?)?;
    let verdict = if validation.is_empty() {
        "No frame was left to validate on: give longer traces, or --validate.".into()
    } else {
        format!("On {} frames left out of training:\n\n{}", validation.len(), trainer.validate(&validation)?)
    };
    print(&format!("Wrote {}, trained on {} frames.\n{verdict}\n", args.common.out.display(), training.len()))
}
