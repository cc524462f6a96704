struct Opaque;

fn main() {
    rlog::info!(key:sval = 1; "captured");
    rlog::info!("{} and {}", 1);
    rlog::info!("{}", Opaque);
}
