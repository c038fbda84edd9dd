"""Draws the recall chart of the docs from the saved results: `python -m benchmarks.chart`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
SYSTEMS = {
    'gateway + local': ("gateway, embedder='local'", '#1a237e'),
    'gateway': ('gateway', '#5c6bc0'),
    'fastmcp bm25': ('FastMCP BM25', '#ef9a3c'),
    'pydantic-ai, keywords': ('PydanticAI, no stop words', '#9e9e9e'),
}

if __name__ == '__main__':
    sets = json.loads((HERE / 'results' / 'search.json').read_text())['sets']
    figure, axes = plt.subplots(figsize=(9, 3.6), layout='constrained')
    for place, (system, (label, colour)) in enumerate(SYSTEMS.items()):
        recalls = [it['systems'][system]['recall@5'] for it in sets.values()]
        bars = axes.bar([n + (place - 1.5) * 0.21 for n in range(len(sets))], recalls, 0.2, label=label, color=colour)
        axes.bar_label(bars, fmt='%.0f', fontsize=8)
    axes.set_xticks(range(len(sets)), [f'{name}\n{it["tools"]:,} tools' for name, it in sets.items()])
    axes.set_ylabel('recall@5, %')
    axes.spines[['top', 'right']].set_visible(False)
    figure.legend(loc='outside upper center', ncols=4, frameon=False)
    figure.savefig(HERE.parent / 'docs' / 'recall.png', dpi=130)
