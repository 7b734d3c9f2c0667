"""A report, read back as its elements and its texts."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts += [" ".join(data.split())] if data.strip() else []

    def has_row(self, *cells):
        return "|".join(cells) in "|".join(self.texts)
