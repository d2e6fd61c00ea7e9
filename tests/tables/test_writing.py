"""The tables that we write are safe to open in a spreadsheet, and are read back unchanged."""

from pathlib import Path

from hcica_nipype.outputs.derivatives import OutputWriter, read_plain_table
from hcica_nipype.tables.delimited import write_tsv
from hcica_nipype.tables.table import read_table


def test_text_that_a_spreadsheet_would_run_is_guarded(tmp_path):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "'=1"]
    harmless = ["-1.5", "-2e-05", "-", "'a", "a=b"]
    write_tsv(path := tmp_path / "table.tsv", formulas + harmless, [harmless + formulas, [-0.5, None] * 5])
    header, first, second = (line.split("\t") for line in path.read_text().splitlines())
    assert header == [f"'{text}" for text in formulas] + harmless
    assert first == header[5:] + header[:5]
    assert second == ["-0.5", "n/a"] * 5
    table = read_table(path)
    assert list(table.columns) == formulas + harmless
    assert list(table.rows[0].cells) == harmless + formulas


def test_the_tables_of_results_are_guarded_too(tmp_path):
    path = OutputWriter(tmp_path).table("design.tsv", ["=1+1"], [["@a"]], {})
    assert Path(path).read_text() == "'=1+1\n'@a\n"
    assert vars(read_plain_table(path)) == {"columns": ["=1+1"], "rows": [["@a"]], "about": {}}
