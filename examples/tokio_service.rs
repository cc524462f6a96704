//! An async program whose records come from `tracing`, from `log` and from rlog itself.
//!
//! Run it with `--features tracing`.

use std::time::Duration;

use rlog::Preset;
use tracing::Instrument;
use tracing_subscriber::layer::SubscriberExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    Preset::Console.enable();
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(rlog::tracing_layer()))?;

    rlog::audit!("starting");
    let tasks: Vec<_> =
        (1..=3).map(|id| tokio::spawn(handle(id).instrument(tracing::info_span!("request", id)))).collect();
    for task in tasks {
        task.await?;
    }
    Ok(rlog::close()?)
}

async fn handle(id: u64) {
    tokio::time::sleep(Duration::from_millis(10 * id)).await;
    log::info!(target: "some_dependency", rows = 2 * id; "queried");
    tracing::info!(status = 200, "served");
}
