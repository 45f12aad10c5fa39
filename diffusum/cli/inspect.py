"""`diffusum inspect` and `diffusum export`."""

from diffusum.cli import options, output
from diffusum.cli.card import describe_left_out, performance, summary, thresholds


def inspect(model: options.ModelOrAuto, as_json: options.AsJson = False) -> None:
    """Print a model's card: what it watches, its thresholds and its warnings."""
    from diffusum.bundle.manifest import AUTO_MANIFEST, ModelCard, means_auto, read_manifest

    built_in = means_auto(model)
    card = ModelCard.of(model.resolve().name, AUTO_MANIFEST if built_in else read_manifest(model))
    if as_json:
        output.print_json(card)
        return
    if built_in:
        print("The built-in model, which watches whatever columns a stream has.", *performance(card), sep="\n")
        return
    watched = [change.name for change in card.changes] + ["unknown changes"] * card.watches_unknown
    name, trained = f"{card.name}, {card.content_hash[:12]}", card.created[:19]
    print(f"Model {name}, trained {trained} UTC on {card.training.rows:,} rows.")
    print(f"Watches for: {', '.join(watched)}. Statistics: {card.members}. Lags: {card.lags}. Modes: {card.modes}.")
    if card.calibration.min_rows > 1:
        print(f"Never alarms on fewer than {card.calibration.min_rows} odd rows.")
    left_out = [f"  left out {describe_left_out(one)}" for one in card.training.left_out]
    print(*summary(card), *left_out, *thresholds(card), sep="\n")
    for change in card.changes:
        for learned in change.statistics:
            print(f"\n{change.name!r} on the {learned.reads}: E∞[exp Z] = {learned.mean_exp_z:.4f} on held-out rows")
            for candidate, loss in learned.held_out_losses.items():
                print(f"  {'*' if candidate == learned.chosen else ' '} loss {loss:.4f}  {candidate}")


def export(model: options.ModelFolder) -> None:
    """Write a model's TorchScript anew from its weights, as after an upgrade of torch."""
    from diffusum.bundle import storage

    storage.re_export(model)
    print(f"Wrote {model / storage.STATISTIC}.")
