program a
end
