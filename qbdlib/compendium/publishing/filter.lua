-- Carries out what pdf.py and web.py have marked. A notebook's own attributes never reach this filter.
--   data-raw:  the element stands for this text, in the format being written
--   data-call: the element's content is the last argument of this Typst function

local function marked(make_raw)
  return function(element)
    local raw, call = element.attributes["raw"], element.attributes["call"]
    if raw then
      return make_raw(FORMAT, raw)
    elseif call then
      local content = element.content
      content:insert(1, make_raw(FORMAT, "#" .. call .. "["))
      content:insert(make_raw(FORMAT, "];"))
      return content
    elseif FORMAT == "typst" then
      return element.content
    end
  end
end

-- Typst's markup gives a meaning to "--", "...", quotes and much else. In a string they are as typed.
local function as_typed(word)
  if FORMAT == "typst" and word.text:find("[!-/:-@[-`{-~]") then
    return pandoc.RawInline(FORMAT, '#"' .. word.text:gsub('[\\"]', "\\%0") .. '";')
  end
end

-- Bare text in a division is a paragraph, or Typst would run it into the next.
local function with_paragraphs(division)
  if FORMAT == "typst" then
    division.content = division.content:map(function(block)
      return block.t == "Plain" and pandoc.Para(block.content) or block
    end)
    return division
  end
end

return {
  { Div = with_paragraphs },
  { Span = marked(pandoc.RawInline), Div = marked(pandoc.RawBlock), Str = as_typed },
}
