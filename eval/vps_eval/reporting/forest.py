"""The paired differences of a run, with their intervals."""

from matplotlib.ticker import MaxNLocator

from vps_eval.reporting.drawing import BLUE, ORANGE, Picture, literal, measures, tidy
from vps_eval.reporting.table_parts import change_title, comparisons, counted
from vps_eval.statistics.attribution import direction
from vps_eval.statistics.metrics import primary
from vps_eval.statistics.verdict import Summary


def forest_plot(summary: Summary) -> Picture:
    """Each arm's paired difference with its 95% interval: against the baseline, then against each other arm."""
    rows = list(comparisons(summary))
    drawn = measures(summary, summary["metrics"])
    labels = [literal(label, 42) for label, _ in rows]
    row_height = 0.14 + 0.17 * max((label.count("\n") + 1 for label in labels), default=1)
    figure = Picture(
        figsize=(max(9.5, 3.5 + 2 * len(drawn)), 1.9 + row_height * len(rows)), layout="constrained"
    )
    panels = figure.subplots(1, len(drawn), sharey=True, squeeze=False)[0]
    for axes, (key, axis_label, scale) in zip(panels, drawn, strict=True):
        axes.axvline(0, color="black", linewidth=0.8)
        for y, (_, comparison) in enumerate(rows):
            if comparison and (test := comparison.get(key)):
                colour = ORANGE if comparison["oracle"] else BLUE
                if test["interval"]:
                    axes.hlines(y, *(scale * bound for bound in test["interval"]), color=colour)
                fill = colour if direction(test) else "white"
                axes.plot(scale * test["difference"], y, "o", color=colour, markerfacecolor=fill)
        axes.set_xlabel(axis_label)
        if len(drawn) > 1:
            decides = any(found and key == primary(summary, found).name for _, found in rows)
            title, weight = ("decides the verdict", "bold") if decides else ("does not decide it", "normal")
            axes.set_title(title, fontsize="medium", fontweight=weight)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.tick_params(axis="y", length=0)
        tidy(axes, "x")
        axes.spines["left"].set_visible(False)
    panels[0].set_yticks(range(len(rows)), labels)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    for tick, (_, comparison) in zip(panels[0].get_yticklabels(), rows, strict=True):
        tick.set_fontweight("normal" if comparison else "bold")
    figure.suptitle(f"{change_title(summary)} on {counted(summary)}, with 95% intervals")
    key_text = "A filled point has a corrected p of 0.05 or less."
    if any(arm["oracle"] for arm in summary["arms"].values()):
        key_text += " Orange: an oracle, which has seen the right answers."
    figure.supxlabel(key_text, fontsize="small")
    return figure
