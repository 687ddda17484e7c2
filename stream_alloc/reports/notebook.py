"""A report that a notebook can show."""

from html import escape


class HtmlPage(str):
    """The text of a whole page. Jupyter and its like show the page itself."""

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles away from the notebook's.
        return (
            f'<iframe title="Results" sandbox srcdoc="{escape(self)}" '
            'style="width: 100%; height: 50rem; border: 0; resize: vertical"></iframe>'
        )

    def __repr__(self) -> str:
        return f"<a page of HTML, {len(self):,} characters long>"
