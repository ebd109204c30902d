"""Lists a command's options in groups, with the everyday ones first and the paper's last."""

import click

# An option that is not named here belongs to the first group.
LATER_GROUPS = {
    "Noise": ("--noise", "--noise-region", "--sigma-map", "--mask", "--impulses", "--mosaic"),
    "Stacks and video": ("--stack", "--frames", "--spacing", "--axes"),
    "Output": ("--format", "--quality", "--small", "--depth", "--dtype", "--residual", "--report"),
    "Resources and messages": (
        "--threads",
        "--scheduler",
        "--max-pixels",
        "--quiet",
        "--verbose",
        "--help",
    ),
    "The paper's parameters": (
        "--method",
        "--patch-size",
        "--search-size",
        "--rho",
        "--alpha",
        "--h",
    ),
}


class GroupedCommand(click.Command):
    """A command whose `--help` has a heading for each group of options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        remaining = {
            max(option.opts, key=len): record
            for option in self.get_params(ctx)
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx))
        }
        groups = {
            title: [remaining.pop(flag) for flag in flags if flag in remaining]
            for title, flags in LATER_GROUPS.items()
        }
        groups = {"Options": list(remaining.values())} | groups
        # Padding the flags to one width aligns the descriptions of all groups.
        width = max(len(flags) for rows in groups.values() for flags, _ in rows)
        for title, rows in groups.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl([(flags.ljust(width), text) for flags, text in rows])
