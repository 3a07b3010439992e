-- Converts many small texts, each alone. Reads {"job": NAME, "items": [...]} and writes a list, in JSON.

local GITHUB_MARKDOWN = "commonmark+pipe_tables+strikeout+autolink_bare_uris"
local jobs = {}

local function name_language(block)
  block.classes = block.classes:map(function(name) return "language-" .. name end)
  return block
end

function jobs.markdown(text)
  -- With so wide a page, pandoc does not fix a table's column widths from its source.
  -- Without the last newline, it would not take a table's last row.
  local document = pandoc.read(text .. "\n", GITHUB_MARKDOWN, { columns = 1000000 })
  return pandoc.write(document:walk({ CodeBlock = name_language }), "html", { wrap_text = "none" })
end

function jobs.formula(formula)
  local kind = formula.display and "DisplayMath" or "InlineMath"
  local document = pandoc.Pandoc({ pandoc.Plain({ pandoc.Math(kind, formula.tex) }) })
  local mathml = pandoc.write(document, "html", { html_math_method = "mathml", wrap_text = "none" })
  assert(mathml:find("^<math"), "pandoc gave the source back")
  return { mathml = mathml, typst = pandoc.write(document, "typst", { wrap_text = "none" }) }
end

local request = pandoc.json.decode(io.read("a"), false)
local results = pandoc.List()
for _, item in ipairs(request.items) do
  local worked, result = pcall(jobs[request.job], item)
  results:insert(worked and result)
end
io.write(pandoc.json.encode(results))
