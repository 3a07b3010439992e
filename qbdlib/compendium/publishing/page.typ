// The look of a handout, and the functions that typst_source.py calls.

#let margin = 2.2cm
#let text-width = 21cm - 2 * margin
#let table-width = 16cm
// What is no taller than this is kept on one page, with room for a caption.
#let tallest = 22cm
// Anything shrunk below this size is hard to read, and is reported.
#let least-readable = 5pt
// A line shrinks to this share of its size before it is broken.
#let least-fit = 0.7

// Colouring code takes far longer than setting it, and changes no size.
#let size-of(body, ..room) = measure({ set raw(theme: none); body }, ..room)
// Measured in a bounded space, since an endless line takes a time that grows as its square.
#let width-of(body) = calc.max(1pt, size-of(body, width: 2 * text-width).width)

#let current-cell = state("cell", 0)
#let report(text) = context [#metadata((cell: current-cell.get(), text: text))<problem>]

#set page(paper: "a4", margin: margin, numbering: "1")
#set text(font: "New Computer Modern", size: 10.5pt)
#set par(justify: true)
#set math.mat(column-gap: 0.9em)
#set smartquote(enabled: false)
#show heading: set block(above: 1.5em, below: 0.9em)

// The font would join these pairs into dashes and quotation marks, as TeX does.
#show regex("--+|''|``|[!?]`|<<|>>|,,"): set text(ligatures: false, kerning: false)
// A very long word, such as an address, may break after every tenth character.
#show regex("[!-~]{60,}"): word => word.text.clusters().chunks(10).map(array.join).join(box())

#let horizontalrule = line(length: 100%, stroke: 0.5pt + luma(170))
#let shaded = block.with(inset: 6pt, width: 100%)
#let jump(target, body) = context {
  let found = query(target)
  if found == () { body } else { link(found.first().location(), body) }
}
#show link: set text(fill: rgb("#0b4f9c"))

#show quote.where(block: true): set block(above: 1em, below: 1.6em)
#show quote.where(block: true): it => context block(
  stroke: (left: 1.5pt + luma(170)),
  inset: (left: 10pt, y: 2pt),
  width: 100%,
  breakable: size-of(it.body, width: text-width - 1cm).height > tallest / 5,
  it.body,
)

// Printed text shrinks to keep its lines whole. Longer lines wrap, as in JupyterLab.
// One of up to some twenty lines stays on one page, unless it `has-stanzas`, between which it may break.
#let listing(is-error: false, has-stanzas: false, body) = context shaded(
  breakable: has-stanzas or size-of(body, width: text-width).height > tallest / 2.5,
  fill: if is-error { rgb("#ffdddd") } else { luma(245) },
  layout(room => {
    set par(justify: false)
    set align(left)
    let fit = 0.99 * room.width / width-of(body)
    text(size: if least-fit <= fit and fit < 1 { fit * 1em } else { 1em }, body)
  }),
)

// A picture has the size that was asked for, or its own, unless that is more than there is room for.
#let picture(path, width: auto, height: auto) = box(layout(room => {
  let own = measure(image(path))
  let most = calc.min(room.width, text-width, tallest * (own.width / own.height))
  let wanted = if type(width) == ratio {
    width * calc.min(room.width, text-width)
  } else if type(width) == length {
    width.to-absolute()
  } else if type(height) == length {
    height.to-absolute() * (own.width / own.height)
  } else {
    own.width
  }
  image(path, width: calc.min(wanted, most))
}))

// A formula that is too large for the page wraps, if it can be broken, and is otherwise shrunk.
#let wraps(formula, width) = measure(par(justify: false, formula), width: width).width < width
#let shrunk(formula, fit) = {
  box(scale(fit * 100%, reflow: true, box(width: measure(formula).width, formula)))
  if fit * text.size < least-readable { report("a formula is shrunk to fit the PDF, and is hard to read") }
}
#show math.equation.where(block: true): it => layout(room => {
  let size = measure(it)
  let fit = calc.min(room.width / calc.max(1pt, size.width), tallest / calc.max(1pt, size.height))
  if fit >= 1 { return it }
  let in-line = [#math.equation(it.body)<wrapped>]
  let is-broken = fit < least-fit and size.height < tallest and wraps(in-line, room.width)
  if is-broken { par(justify: false, in-line) } else { shrunk(it, fit) }
})
#show math.equation.where(block: false): it => context {
  let width = measure(it).width
  let fits = width <= text-width or it.has("label") or wraps(it, text-width)
  if fits { it } else { shrunk(it, text-width / width) }
}

#set figure(numbering: none)
#show figure: set block(above: 1.6em, below: 1.6em)
#show figure.caption: it => block(sticky: true, text(size: 9.5pt, it))
#show figure.where(kind: table): set figure.caption(position: top)
#show figure.where(kind: table): it => context {
  set block(breakable: measure(it, width: table-width).height > tallest)
  it
}

// A table's type shrinks from 9 to 7 points to keep its rows on one line, and further to keep its words whole.
#set table(inset: (x: 5pt, y: 3.5pt))
#set table(stroke: (_, _) => (bottom: 0.2pt + luma(200)))
#set table.hline(stroke: 0.6pt + black)
#show table: set par(justify: false)
#show table: it => context {
  let width(size, body) = width-of(text(size: size, body))
  let size = 1pt * calc.clamp(9 * (table-width / width(9pt, it)), 7, 9)
  if width(size, it) > text-width {
    let narrowest = {
      show regex("[ \u{2e80}-\u{d7a3}]"): it => it + linebreak()
      show regex("[!-~]{60,}"): word => word.text.slice(0, 20)
      it
    }
    while size >= least-readable and width(size, narrowest) > text-width { size -= 0.5pt }
  }
  if size < least-readable { report("a table is too wide for the PDF, and may be hard to read") }
  text(size: size, it)
}
