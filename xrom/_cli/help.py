"""A command's help, with the everyday options first and the others in groups."""

from typing import Any

from typer.core import TyperCommand

_GROUPS = {
    "Where it runs": "backend device dtype workers scheduler",
    "The solver": "method tol max_iterations",
    "The paper's variants": (
        "preset strategy n_trial nonlinear_snapshots points n_deim n_points "
        "linear_solver preconditioner hyper_reduction"
    ),
}
_EVERYDAY = {("train", "tol"), ("refine", "tol"), ("export", "tol"), ("pareto", "points")}


class GroupedHelp(TyperCommand):
    """A command whose help lists its options under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", "Options", *_GROUPS)}
        for parameter in self.get_params(ctx):
            title = next((title for title, names in _GROUPS.items() if parameter.name in names.split()), "Options")
            if (self.name, parameter.name) in _EVERYDAY:
                title = "Options"
            if record := parameter.get_help_record(ctx):
                sections["Arguments" if parameter.param_type_name == "argument" else title].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
