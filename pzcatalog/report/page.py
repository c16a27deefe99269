def write_report(folder, manifest):
    (folder / "report.html").write_text("")
