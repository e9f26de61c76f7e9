"""The style of a report. All rules are for one class, so that they leave the rest of a notebook alone."""

from __future__ import annotations

from prism_safe.report.markup import Markup

SCOPE = "prism-safe"
# The head of a whole page, which a notebook does without.
PAGE = Markup("""
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
</style>
""")
# The rules for a report's parts, in which `&` stands for the class `SCOPE`.
PARTS = Markup(
    """<style>
& h1, & p, & code { overflow-wrap: anywhere }
& h1 { font-size: 1.6rem; margin: 0 } & h2 { font-size: 1.1rem; margin: 0 0 .3rem } & p { margin: .2rem 0 }
& #verdict { border-left: 4px solid #0072b2; padding: .2rem 1rem; margin: 1.2rem 0 }
& #verdict p:first-child { font-weight: 600 }
& .plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 2rem }
& figure { margin: 0 } & figcaption, & .legend { font-size: .87rem } & figcaption { opacity: .75 }
& .legend span { display: inline-block; margin-right: 1rem }
& .legend i { display: inline-block; width: .75em; height: .75em; margin-right: .35em }
& svg { width: 100%; height: auto } & svg text { font-size: 12px; fill: currentColor; text-anchor: middle }
& svg .corner { text-anchor: start; font-size: 11px }
& svg .left { text-anchor: end } & line { stroke: #8883 } & rect { stroke: Canvas; stroke-width: .4 }
& polyline { fill: none; stroke-width: 2 } & .dashed { stroke-dasharray: 6 4 }
& .arrow, & .start { fill: currentColor } & .arrow path { fill: none; stroke: currentColor }
& .start { stroke: Canvas } & .violation { fill: #d55e0033; stroke: #d55e00; stroke-width: 1.5 }
& .arrow, & .area, & .mark, & .corner { pointer-events: none }
& #ranges table { width: 100%; font-size: .8rem } & #ranges th, & #ranges td { text-align: left; padding: .1rem .3rem }
& #ranges th { padding-top: .5rem } & #ranges td:nth-child(2) { width: 28% }
& #ranges td:last-child { white-space: nowrap } & #ranges svg { display: block } & #ranges rect { stroke: none }
& #deployments { margin-top: 2rem; overflow-x: auto }
& table { border-collapse: collapse; font-variant-numeric: tabular-nums }
& th, & td { text-align: right; padding: .15rem .8rem; border-bottom: 1px solid #8884 }
</style>""".replace("&", f".{SCOPE}")
)
