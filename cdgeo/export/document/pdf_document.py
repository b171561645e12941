"""A PDF builder for headings, paragraphs and tables, with fallback fonts for all characters."""

import io
from collections.abc import Sequence

from fpdf import FPDF, FontFace
from matplotlib import font_manager
from matplotlib.figure import Figure

from cdgeo.errors import emit_warning
from cdgeo.export import palette
from cdgeo.export.plots.labels import select_fonts
from cdgeo.export.text import sanitize_text, truncate_middle

MARGIN_MM = 18.0
BODY_PT, TABLE_PT, LINE_HEIGHT_MM = 9.5, 8.0, 4.9
MIN_SECTION_HEIGHT_MM = 35.0  # space required below a heading; with less, the section starts a new page


class PdfDocument(FPDF):
    """An A4 document with the title, attribution and page number in the footer. Markup is not parsed."""

    def __init__(self, title: str, attribution: str, all_text: str) -> None:
        super().__init__(format="A4")
        self.footer_text = sanitize_text(
            " · ".join(filter(None, [truncate_middle(title, 50), truncate_middle(attribution, 70)]))
        )
        self.set_title(title)
        self.set_margins(MARGIN_MM, MARGIN_MM)
        self.set_auto_page_break(True, MARGIN_MM)
        self.alias_nb_pages(None)  # type: ignore[arg-type]
        families, has_all_glyphs = select_fonts([sanitize_text(all_text)])
        if not has_all_glyphs:
            emit_warning(
                "No installed font has every character of the names, so the report lacks some. Install Noto."
            )
        for index, family in enumerate(families):
            for style, weight in (("", "normal"), ("B", "bold")):
                path = font_manager.findfont(font_manager.FontProperties(family=[family], weight=weight))
                self.add_font(f"font{index}", style, str(path))
        self.set_font("font0", size=BODY_PT)
        self.set_fallback_fonts([f"font{index}" for index in range(1, len(families))])
        self.set_text_shaping(True, features={"liga": False})  # no ligatures, so text search finds "traffic"
        self.set_text_color(palette.FOREGROUND)
        self.set_draw_color(palette.EXCLUSION)
        self.add_page()

    def footer(self) -> None:
        """Write the page footer. Called by FPDF."""
        self.set_y(-12)
        with self.local_context(text_color=palette.MUTED):
            self.set_font(style="", size=7.5)
            self.cell(self.epw - 10, text=self.footer_text)
            self.cell(10, text=str(self.page_no()), align="R")

    def add_heading(self, text: str, size_pt: float = 12.5) -> None:
        """Start a section with the heading `text`."""
        if self.will_page_break(MIN_SECTION_HEIGHT_MM):
            self.add_page()
        self.ln(3 if self.y > self.t_margin else 0)
        self.set_font(style="B", size=size_pt)
        self._add_text_block(text, size_pt * 0.5)
        self.set_font(style="", size=BODY_PT)

    def add_paragraph(self, text: str) -> None:
        """Add `text` as a paragraph, unless it is empty."""
        if text:
            self._add_text_block(text, LINE_HEIGHT_MM)

    def add_table(
        self,
        rows: Sequence[Sequence[str]],
        widths: Sequence[float],
        alignments: str,
        *,
        has_header: bool = True,
    ) -> None:
        """Add a table. `widths` are relative, and `alignments` has an L or an R per column."""
        self.set_font(size=TABLE_PT)
        with self.table(
            col_widths=tuple(widths),
            text_align=tuple(alignments),
            first_row_as_headings=has_header,
            headings_style=FontFace(emphasis="B"),
            borders_layout="HORIZONTAL_LINES",
            line_height=4.0,
            padding=(0.9, 1.2),
            v_align="T",
        ) as table:
            for row in rows:
                table.row([sanitize_text(cell) for cell in row])
        self.set_font(size=BODY_PT)
        self.ln(3)

    def add_figure(self, figure: Figure) -> None:
        """Add `figure` as vector graphics at full page width."""
        svg_buffer = io.BytesIO()
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(svg_buffer, format="svg", metadata=metadata)
        # FPDF lets this default rule override a path's own style, which would hide dots of zero length.
        svg = svg_buffer.getvalue().replace(b"; stroke-linecap: butt}", b"}")
        self.image(io.BytesIO(svg), w=self.epw)

    def _add_text_block(self, text: str, line_height_mm: float) -> None:
        self.multi_cell(0, line_height_mm, sanitize_text(text), align="L", new_x="LMARGIN", new_y="NEXT")
        self.ln(1.6)
