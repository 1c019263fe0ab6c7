package mcas

import (
	"context"
	"iter"

	"github.com/mcas-go/mcas/internal/wire"
)

// Find returns the first key that matches expression, at or after position in key order, and that key's
// position. Go on from one past it. At the end, Find fails with ErrKeyNotFound.
//
// An expression is "next:" for any key, "exact:KEY", "prefix:PREFIX", or "regex:PATTERN" in RE2 syntax,
// which must match the whole key. The first search of a pool builds its index.
func (p *Pool) Find(ctx context.Context, expression string, position int64) (string, int64, error) {
	if position < 0 {
		return "", 0, errorf(ErrInvalid, "a position cannot be negative, as %d is", position)
	}
	matches, err := p.search(ctx, wire.Search{Expression: expression, ByPosition: true, Position: uint64(position), Limit: 1})
	if err != nil {
		return "", 0, err
	}
	if len(matches.Keys) == 0 {
		return "", 0, errorf(ErrKeyNotFound, "no key matches at or after position %d", position)
	}
	return matches.Keys[0], int64(matches.Position), nil
}

// Page is part of a scan.
type Page struct {
	Keys []string
	More bool   // further keys may match
	Next string // where the next page starts, if More
}

// Scan returns, in order, up to limit keys that match expression and are not below from. A page can be
// shorter than limit, and still have More. A key that exists during a whole scan comes exactly once.
func (p *Pool) Scan(ctx context.Context, expression, from string, limit int) (Page, error) {
	if limit <= 0 {
		return Page{}, errorf(ErrInvalid, "a page's limit must be above zero, not %d", limit)
	}
	if len(from) > MaxKeyLength {
		return Page{}, errKeyTooLong(from)
	}
	return p.scan(ctx, wire.Search{Expression: expression, From: from, Limit: uint32(min(limit, wire.MaxPage))})
}

func (p *Pool) scan(ctx context.Context, request wire.Search) (Page, error) {
	matches, err := p.search(ctx, request)
	if matches.More && matches.Next <= request.From { // Following it would never end.
		return Page{}, errorf(ErrProtocol, "the server's scan makes no progress")
	}
	return Page{Keys: matches.Keys, More: matches.More, Next: matches.Next}, err.orNil()
}

// Keys scans all the keys that match expression. An error is the last thing that it yields.
func (p *Pool) Keys(ctx context.Context, expression string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for page := (Page{More: true}); page.More; {
			var err error
			if page, err = p.Scan(ctx, expression, page.Next, wire.MaxPage); err != nil {
				yield("", err)
			}
			for _, key := range page.Keys {
				if !yield(key, nil) {
					return
				}
			}
		}
	}
}

func (p *Pool) search(ctx context.Context, request wire.Search) (wire.Matches, *Error) {
	const longest = len("prefix:") + MaxKeyLength
	if len(request.Expression) > longest {
		return wire.Matches{}, errorf(ErrTooLarge, "an expression of %d bytes is over the limit of %d", len(request.Expression), longest)
	}
	if call := p.client.begin(ctx); p.spread != nil && request.ByPosition {
		return p.spread.find(&call, request)
	} else if p.spread != nil {
		return p.spread.scan(&call, request)
	}
	var matches wire.Matches
	if err := p.client.control(ctx, p, controlOp(wire.OpSearch, &request), &matches); err != nil {
		return wire.Matches{}, err
	}
	return matches, nil
}
