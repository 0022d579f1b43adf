#[allow(unsafe_code)]
fn main() -> std::process::ExitCode {
    // candle has no other way to be kept on the calling thread, and so within the learner's budget.
    // SAFETY: no other thread exists yet.
    unsafe { std::env::set_var("RAYON_NUM_THREADS", "1") };
    forecached::run()
}
