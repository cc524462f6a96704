struct Opaque;

fn main() {
    rlog::info!("{} and {}", 1);
    rlog::info!("{}", 1, 2);
    rlog::info!("{missing}");
    rlog::info!("{}", Opaque);
    rlog::info!(key:serde = 1; "captured");
}
