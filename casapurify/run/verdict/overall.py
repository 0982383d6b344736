"""The verdict on a whole job."""

from dataclasses import replace

from casapurify.run.results import ChannelImage, Result
from casapurify.run.verdict.verdict import GOOD, LIMITED, Verdict


def channel_verdict(channel: ChannelImage) -> Verdict:
    """That of its worst group of Stokes parameters."""
    group, outcome = max(channel.outcomes.items(), key=lambda item: item[1].verdict.severity)
    verdict = outcome.verdict
    if outcome.reweighting and verdict.grade != GOOD:
        verdict = replace(verdict, text=f"{verdict.text} {outcome.reweighting}")
    if len(channel.outcomes) > 1 and verdict.grade != GOOD:
        verdict = replace(verdict, text=f"Stokes {group}: {verdict.text}")
    if channel.solved.record.get("start_ambiguous") and verdict.grade == GOOD:
        return Verdict(
            LIMITED,
            "ambiguity",
            "Other images fit the closure quantities about as well. Add data, narrow the field, or give a startmodel.",
        )
    return verdict


def job_verdict(result: Result) -> Verdict:
    """That of its worst channel."""
    verdicts = {index: channel_verdict(channel) for index, channel in enumerate(result.channels) if channel}
    index, worst = max(verdicts.items(), key=lambda item: item[1].severity)
    if len(result.channels) == 1 or worst.grade == GOOD:
        return worst
    count = sum(verdict.grade != GOOD for verdict in verdicts.values())
    return replace(worst, text=f"Not good: {count} of {len(verdicts)} channels. Channel {index}: {worst.text}")
