"""What `sitebounds publish` says about a rollout."""

from collections.abc import Iterator

from broker.client.connection import Connection
from broker.client.diagnosis import PORTABLE_BYTES
from broker.common.text import join_truncated, pluralize
from planner.rollout.rollout import Rollout

_MAX_NAMES = 20  # these two keep a failed rollout's message on one screen
_MAX_REASONS = 5


def format_progress(rollout: Rollout) -> str:
    """How far the prepare or commit phase has come."""
    total, waiting = len(rollout.plan.sites), sorted(rollout.waiting)
    line = f"revision {rollout.revision.number}, {rollout.phase}: {total - len(waiting):,} of {total:,} sites"
    if waiting:
        line += f", waiting for {join_truncated(waiting)}"
    for reason, sites in list(_refusals(rollout).items())[:1]:
        line += f" ({join_truncated(sites)} refused it: {reason})"
    return line


def format_timeout(rollout: Rollout, connection: Connection) -> str:
    """Why a rollout has not finished in time, and what to do."""
    if rollout.phase in ("prepare", "commit"):
        return "\n".join(_explain_waiting(rollout))
    if not connection.ever_online:
        return f"cannot reach the broker. {connection.fault}."
    size = len(rollout.roster.encode())
    if size > PORTABLE_BYTES and not rollout.plan.compact:
        return (
            f"the broker did not take the roster, which is {size:,} bytes. Raise its limit on a message's size, "
            'or set wire = "compact" in the spec, which sends the roster in pages of under 128 KB.'
        )
    if rollout.phase == "offline":
        return f"lost the connection to the broker. {connection.fault}. Publish again to resume."
    return (
        "the broker has not passed our own messages back. Check that this user may read and write "
        f"{rollout.topics.everything}, or give a longer --wait."
    )


def format_outcome(rollout: Rollout) -> list[str]:
    """The lines for a finished rollout."""
    sites = rollout.plan.sites
    silent = sorted(site for site in rollout.silent if site in sites)
    answered = f"{len(sites) - len(silent):,} of {len(sites):,}"
    lines = [f"{rollout.plan.name}: revision {rollout.revision.number} committed at {answered} sites"]
    if silent:
        lines.append(f"held, and did not answer: {join_truncated(silent, _MAX_NAMES)}")
    if unchecked := [site for site in silent if site not in rollout.reports]:
        names = join_truncated(unchecked, _MAX_NAMES)
        lines.append(f"the broker has no report to show that these still have the held rules: {names}")
    if rollout.retiring:
        lines.append(f"retired: {join_truncated(rollout.retiring, _MAX_NAMES)}")
    return lines


def _explain_waiting(rollout: Rollout) -> list[str]:
    waiting, refusals = sorted(rollout.waiting), _refusals(rollout)
    step = "acknowledged" if rollout.phase == "prepare" else "committed"
    lines = [
        f"{len(waiting):,} of {len(rollout.plan.sites):,} sites have not {step} "
        f"revision {rollout.revision.number}: {join_truncated(waiting, _MAX_NAMES)}."
    ]
    for reason, sites in list(refusals.items())[:_MAX_REASONS]:
        lines.append(f"{join_truncated(sites)} refused it: {reason.rstrip('.')}.")
    if len(refusals) > _MAX_REASONS:
        lines.append(
            f"Other sites gave {pluralize(len(refusals) - _MAX_REASONS, 'more reason')}; see their logs."
        )
    refusing = {site for sites in refusals.values() for site in sites}
    lines += _explain_format(rollout, [site for site in waiting if site not in refusing])
    lines.append("Sites keep their old rules until it is safe to drop them. Publish again to resume.")
    held = [site for site in waiting if site in rollout.plan.held]
    if changed := [site for site in held if site in rollout.reports]:
        lines.append(
            f"{join_truncated(changed)}: held, but last reported other rules. Plan --from the plan that it took last."
        )
    if unchecked := [site for site in held if site not in rollout.reports]:
        lines.append(
            f"{join_truncated(unchecked)}: held, but the broker has given no report to check its rules by. "
            "If it has the held rules, or has never run, publish again with --trust-hold."
        )
    if not held and rollout.phase == "prepare":
        lines.append("To go on without a site: sitebounds plan SPEC --from OLD --hold SITE.")
    return lines


def _explain_format(rollout: Rollout, silent: list[str]) -> Iterator[str]:
    """A node of version 0.1 logs a format 2 update and drops it, so we see only that it does not answer."""
    suspects = [site for site in silent if _may_be_too_old(rollout, site)]
    if running := [site for site in suspects if site in rollout.ignoring]:
        yield (
            f"{join_truncated(running)}: the node is running, but ignores this plan. The plan is format 2, "
            "which sitecheck 0.1 cannot read. Upgrade the node (`sitebounds bundle`), or plan without the "
            'features that need format 2, such as wire = "compact".'
        )
    if unheard := [site for site in suspects if site not in rollout.ignoring]:
        yield (
            f"{join_truncated(unheard)}: the node is down, or too old for this plan. The plan is format 2, "
            "which sitecheck 0.1 cannot read; its log would say so."
        )


def _refusals(rollout: Rollout) -> dict[str, list[str]]:
    """The waiting sites that have refused this revision, by their reason."""
    reasons: dict[str, list[str]] = {}
    for site in sorted(rollout.waiting):
        report = rollout.reports.get(site)
        if report is not None and report.refused is not None and report.refused.revision == rollout.revision:
            reasons.setdefault(report.refused.reason, []).append(site)
    return reasons


def _may_be_too_old(rollout: Rollout, site: str) -> bool:
    """Whether the site was sent format 2, and has never shown that it reads it."""
    report = rollout.reports.get(site)
    if report is None and site in rollout.plan.held:
        return False
    if report is not None and (report.table is not None or report.revision == rollout.revision):
        return False
    return rollout.rule_update(site).format > 1
