"""How an object appears in a notebook."""


class Shown:
    """As a table and a picture. The import waits for the call, so that computing never loads a plotting library."""

    def _repr_html_(self) -> str:
        from mpsepi.report.notebook import as_html

        return as_html(self)
