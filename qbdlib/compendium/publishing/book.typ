// What the book adds to page.typ: its cover, its numbered things, its running heads and its index.

#let accent = rgb("#0b4f9c")

#let cover = [
  #v(1.2cm)
  #text(26pt, fill: accent)[Matrix-analytic queueing theory]

  #text(13pt)[The qbdlib compendium]
  #v(0.8cm)
  #show link: set text(fill: black)
  #set outline.entry(fill: repeat(gap: 0.4em)[.])
  #show outline.entry: it => if it.element.func() == figure {
    block(above: 1.5em, text(fill: accent, weight: "bold", it.body()))
  } else {
    let is-last-pages = it.element.body == [Bibliography]
    block(above: if is-last-pages { 1.9em } else { 0.85em }, link(it.element.location(), it.inner()))
  }
  #outline(depth: 1, title: none, target: heading.where(level: 1).or(figure.where(kind: "part")))
]

// Above the first chapter of a part. It is a figure so that the contents can list it.
#let opening(title) = {
  show figure.where(kind: "part"): block(
    width: 100%,
    fill: accent,
    inset: 12pt,
    below: 1.8em,
    align(left, text(15pt, fill: white, title)),
  )
  figure(kind: "part", supplement: none, numbering: none, caption: title, [])
}

#let book-part(name) = [#metadata(none)#name]

// The title of the chapter, on each of its pages but the first.
#let running-head = context {
  let titles = query(heading.where(level: 1)).filter(title => title.location().page() <= here().page())
  if titles != () and titles.last().location().page() < here().page() {
    align(right, text(8.5pt, fill: luma(90), style: "italic", titles.last().body))
  }
}

#let in-book(body) = {
  set page(header: running-head)
  show heading.where(level: 1): set text(19pt, fill: accent)
  show heading.where(level: 1): set block(below: 1.1em)
  show heading.where(level: 1): set par(justify: false)
  show regex("[A-Z][A-Za-z]*(/[A-Za-z0-9]+)+"): box // such as M/M/1
  show figure.caption: it => align(left, par(justify: true, it.body))
  show figure.caption: set text(9.5pt)
  show figure.caption: it => block(sticky: true, it)
  body
}

// Each step of `stretch` sets lines and rows about 2% further apart. The last page reports how full it is.
#let spaced(stretch, columns: 1, body) = in-book({
  set page(columns: columns)
  set par(leading: 0.65em + stretch * 0.025em, spacing: 1.2em + stretch * 0.04em)
  set table(inset: (x: 5pt, y: 3.5pt + stretch * 0.15pt))
  body
  place.flush()
  context {
    let (x, y) = here().position()
    let full-columns = calc.floor(columns * x / page.width)
    [#metadata((full-columns + (y - margin) / (page.height - 2 * margin)) / columns)<fill>]
  }
})

// An equation stays in the middle of the page if that leaves room for its number.
#let numbered(number, formula) = block(width: 100%, breakable: false, layout(room => {
  let tag = [(#number)#metadata(none)#label("equation-" + number)]
  let side = measure(tag).width + 10pt
  let fits = measure(formula).width + 2 * side < room.width
  grid(columns: (if fits { side } else { 0pt }, 1fr, side), align: (auto, center + horizon, right + horizon), [], formula, tag)
}))

#let result(body) = context block(
  fill: rgb("#eef5fa"),
  inset: 8pt,
  width: 100%,
  breakable: measure(body, width: text-width - 1cm).height > tallest / 4,
  body,
)

// The lines of a listing between two blank ones.
#let stanza(body) = context block(breakable: size-of(body).height > tallest / 2, spacing: 1.7em, body)

// At the foot of this page if it fits, or else at the head of the next: never before the text that leads to it.
#let floating(body) = context {
  let clearance = 17pt
  let whole = block(width: text-width, body)
  let fits = here().position().y + measure(whole).height + clearance < page.height - margin
  place(if fits { bottom } else { top }, float: true, clearance: clearance, whole)
}

// The targets are missing while the index is set alone, to see how full its last page is.
#let index-line(entry, ..targets) = context {
  let places = targets.pos().map(query).filter(found => found != ()).map(found => found.first().location())
  let pages = places.map(place => link(place, str(counter(page).at(place).first())))
  let words = par(hanging-indent: 1em, justify: false)[#entry #box(width: 1fr, repeat(gap: 0.3em)[.])]
  let numbers = box(width: 2em * targets.pos().len(), align(right, pages.join(", ")))
  block(spacing: par.leading + 0.1em, breakable: false, grid(columns: (1fr, auto), align: bottom, words, numbers))
}

#let index(body) = {
  place(top, scope: "parent", float: true, heading(level: 1)[Index])
  set text(9pt)
  body
}
